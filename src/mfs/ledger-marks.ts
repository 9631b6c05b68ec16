import type { DirNode } from './directory.js'
import { ENTRY_BYTES } from './load.js'
import type { Place } from './many-places.js'
import type { Node } from './node.js'
import type { Tree } from './tree.js'

/** Past this many, a name that comes or goes does not cost an entry under each of the others. */
const MAX_NAMES_MARKED = 1024

/** The ledger is done without where it would take the room that a full disk keeps for removing. */
export const mayMark = (tree: Tree, names: number): boolean => names === 0 || tree.hasRoom(names * ENTRY_BYTES)

/** Has the next commit write a node's entry in the ledger. `isOfNames` says that only its names have changed. */
export function markLedger(node: Node, { isOfNames = false } = {}): void {
  if ((node.isLedgerStale && !node.hasUnmarkedPlace) || node.tree.ledgerDag === undefined) return
  node.isLedgerStale = true
  const count = node.places.length
  node.hasUnmarkedPlace = isOfNames && count > 1 && (count > MAX_NAMES_MARKED || !mayMark(node.tree, count))
  // A new name is the last. One is always marked, since only writing an entry lets the node leave memory.
  for (const { directory, name } of node.hasUnmarkedPlace ? node.places.slice(-1) : node.places) {
    directory.markInLedger(name)
    for (let at: DirNode | undefined = directory; at && (!at.isLedgerStale || at.hasUnmarkedPlace); at = at.parent) {
      at.isLedgerStale = true
      at.hasUnmarkedPlace = false
      at.parent?.markInLedger((at.places[0] as Place).name)
    }
  }
}
