// Bringing a stored node into memory.
import type { Name } from '../unixfs/name.js'
import type { StoredNode } from '../unixfs/node.js'
import type { DirNode } from './directory.js'
import type { LinkGroup } from './hard-links.js'
import type { LedgerEntry } from './ledger.js'
import { groupAt, numberOfGroup } from './link-check.js'
import type { Loaded } from './loaded.js'
import type { Node } from './node.js'

/** Seats a directory's stored entry, and returns it held. A file that is in memory under another name is that node. */
export function admit(directory: DirNode, name: Name, loaded: Loaded, entry: LedgerEntry | undefined): Node {
  const { tree } = directory
  const { node: stored, hardLinks } = loaded
  const group = groupAt(tree, () => directory.linkStep(name), stored)
  const node = group?.node?.hold() ?? nodeFor(directory, name, stored, group, entry)
  node.hasUnmarkedPlace = node.isLedgerStale
  if (group !== undefined) node.group = Object.assign(group, { node, ino: node.ino, cid: stored.cid })
  directory.seat(name, node)
  tree.hardLinks.settle(node)
  if (hardLinks !== undefined) tree.hardLinks.adopt([...directory.path, name], hardLinks)
  return node
}

function nodeFor(
  directory: DirNode,
  name: Name,
  stored: StoredNode,
  group: LinkGroup | undefined,
  entry: LedgerEntry | undefined,
): Node {
  // Its names may be several files now, and the ledger has one number for them all.
  const isParted = (entry?.linkedAt ?? Infinity) < directory.tree.hardLinks.lostTables
  // The number of the bare place may have left with a file that was there before.
  const place = isParted ? `/${entry?.ino}/${name}` : name
  const kept = group?.ino ?? (isParted ? undefined : entry?.ino)
  const ino = kept ?? (group ? numberOfGroup(directory, group, stored.cid) : directory.placeOf(place))
  const node = directory.tree.nodeFrom(ino, stored)
  // What came with a directory is as old as that is here.
  const born = directory.times?.btime
  node.times = group?.times ?? entry?.times ?? (born && { ctime: born, btime: born })
  const ledger = node.storedType === 'directory' && (node as DirNode).ledger
  if (ledger) ledger.cid = entry?.cid
  return node
}
