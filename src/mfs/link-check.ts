// A stored table is only a claim: another tool may have removed or replaced a name and left it. The names of a record
// are one file as far as their entries exist and have the same CID.
import { type Cid, Codec, codecOf } from '../ipld/cid.js'
import { mapAhead } from '../ipld/scheduling.js'
import type { Block } from '../unixfs/block.js'
import { findEntryNow } from '../unixfs/directory.js'
import type { Name } from '../unixfs/name.js'
import { isDirectory, type StoredNode } from '../unixfs/node.js'
import type { DirNode } from './directory.js'
import { type LinkGroup, type LinkPath, namesOf } from './hard-links.js'
import type { Node } from './node.js'
import type { Tree } from './tree.js'

const PARALLEL_LOADS = 16
/** A file with more names is not checked for a mere look at it. */
const MAX_NAMES_CHECKED_AT_SIGHT = 1024
const MAX_NEAR_NAMES = 64

/** What a path leads to: a node in memory, a stored one, or nothing. */
type Found = Node | Cid | undefined

/** The group of an entry that is coming into memory. What the tables claim of it, and it belies, is forgotten. */
export function groupAt(tree: Tree, stepOf: () => LinkPath | undefined, stored: StoredNode): LinkGroup | undefined {
  const step = stepOf()
  if (step === undefined) return undefined
  const { group } = step
  if (isDirectory(stored)) tree.hardLinks.removeName(step)
  else if (group === undefined) tree.hardLinks.removeAll(step)
  else if (group.isUnchecked) {
    const isFirst = group.cid === undefined
    group.cid ??= stored.cid
    if (group.names.size <= MAX_NAMES_CHECKED_AT_SIGHT && (isFirst || group.cid !== stored.cid))
      checkGroupNow(tree, group)
  }
  const left = stepOf()
  if (left && (left.group?.cid ?? stored.cid) !== stored.cid) tree.hardLinks.removeName(left)
  return left?.group
}

/**
 * Splits a group by what its names point to. Those with `group.cid` stay. It loads no node and waits for nothing:
 * if it lacks blocks, it changes nothing and returns their CIDs.
 */
function checkGroupNow(tree: Tree, group: LinkGroup, loaded?: ReadonlyMap<Cid, Block>): Set<Cid> {
  const lacking = new Set<Cid>()
  const blockOf = (cid: Cid): Block | undefined => {
    try {
      const block = loaded?.get(cid) ?? tree.dag.loadNow(cid)
      if (block !== undefined) return block
    } catch {
      // Whoever loads it gets the error.
    }
    lacking.add(cid)
    return undefined
  }
  const found = new Map<LinkPath, Found>()
  const resolve = (name: LinkPath): Found => {
    const way: LinkPath[] = []
    let step = name
    for (; step.parent !== undefined && !found.has(step); step = step.parent) way.push(step)
    let at = step.parent === undefined ? tree.root : found.get(step)
    for (const next of way.reverse()) {
      at = entryOf(at, next.name, blockOf)
      found.set(next, at)
    }
    return at
  }
  const strays = new Map<Found, LinkPath[]>()
  for (const step of group.names) {
    const target = resolve(step)
    if (target !== undefined && (target === group.node || target === group.cid)) continue
    if (!strays.get(target)?.push(step)) strays.set(target, [step])
  }
  if (lacking.size > 0) return lacking

  group.isUnchecked = false
  const paths = [...strays].map(([target, steps]) => ({ target, names: steps.map((step) => namesOf(step) ?? []) }))
  for (const steps of strays.values()) for (const step of steps) tree.hardLinks.removeName(step)
  for (const { target, names } of paths) if (typeof target === 'string') tree.hardLinks.addRecord(names)
  return lacking
}

function entryOf(parent: Found, name: Name, blockOf: (cid: Cid) => Block | undefined): Found {
  let cid: Cid | undefined
  if (typeof parent !== 'object') cid = parent
  else if (parent.storedType === 'directory') {
    const { children, changed, base } = parent as DirNode
    if (children.has(name) || changed.has(name)) return children.get(name)
    cid = base
  }
  const block = cid !== undefined && codecOf(cid) === Codec.dagPb ? blockOf(cid) : undefined
  return block?.type === 'flat' || block?.type === 'shard' ? findEntryNow(block, name, blockOf)?.cid : undefined
}

/** Like `checkGroupNow`, and loads what it lacks. If that would take a fetch that it may not make, it stays unchecked. */
async function checkGroup(tree: Tree, group: LinkGroup, { mayFetch = true } = {}): Promise<void> {
  const loaded = new Map<Cid, Block>()
  const load = async (cid: Cid): Promise<[Cid, Block]> => [cid, await tree.dag.load(cid)]
  while (group.isUnchecked) {
    const lacking = [...checkGroupNow(tree, group, loaded)]
    if (!mayFetch && lacking.some((cid) => tree.dag.store.localSize(cid) === undefined)) return
    for await (const entry of mapAhead(lacking, PARALLEL_LOADS, load)) loaded.set(...entry)
  }
}

/** The inode number of a file with several names that the ledger lacks. It is the same whichever of them is seen first. */
export function numberOfGroup(directory: DirNode, group: LinkGroup, cid: Cid): number {
  const above = directory.path
  const paths = Array.from(group.names, (step) => namesOf(step) ?? [])
  let depth = above.length
  for (const path of paths) {
    const differs = above.findIndex((name, at) => name !== path[at])
    if (differs >= 0) depth = Math.min(depth, differs)
  }
  let top = directory
  for (let steps = above.length - depth; steps > 0; steps--) top = top.parent as DirNode
  const least = paths.map((path) => path.slice(depth).join('/')).sort()[0]
  // With the CID, so that it passes to no other content when a directory that holds one of the names is moved.
  return top.placeOf(`/${least}/${cid}`)
}

/** Has a node's other names in memory if that is cheap, so that a change of ctime reaches the ledger under each. */
export async function loadNearNames(node: Node): Promise<boolean> {
  const { group, tree } = node
  if (tree.ledgerDag === undefined || !group || group.names.size > MAX_NEAR_NAMES) return true
  try {
    await checkGroup(tree, group, { mayFetch: false })
    if (!group.isUnchecked) await loadAllNames(node)
    return true
  } catch {
    return false
  }
}

/** Brings every name of a hard-linked node into memory, so that a change to it reaches them all. It must be held. */
export async function loadAllNames(node: Node): Promise<void> {
  const { tree, group } = node
  if (group === undefined) return
  await checkGroup(tree, group)
  while (node.places.length < group.names.size) {
    for (const step of [...group.names]) {
      const path = namesOf(step) ?? []
      const found = await tree.find(path)
      found?.release()
      // The table is out of date, unless the name was moved while it was being looked up.
      const isStale = found !== node && step.group === group && namesOf(step)?.join('/') === path.join('/')
      if (isStale) tree.hardLinks.removeName(step)
      // No wait above need take a turn of the event loop.
      await tree.pace()
    }
  }
}
