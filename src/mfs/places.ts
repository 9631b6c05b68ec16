// Giving nodes their names and taking them away: the synchronous steps that the edits in entries.ts are made of.
import { CidfsError } from '../errors.js'
import type { Name } from '../unixfs/name.js'
import { DirNode } from './directory.js'
import { type Weight, weightless } from './edit-cost.js'
import { FileNode } from './file.js'
import { stepsUnder } from './hard-links.js'
import { markLedger, mayMark } from './ledger-marks.js'
import type { Place } from './many-places.js'
import type { Node } from './node.js'

/** For an entry that was never loaded, and may be of any size. */
const UNKNOWN_BYTES = 2 ** 40

/**
 * Runs an edit of directories. `plan` loads and checks, tells `needs` of each other node involved, adds to
 * `weight`, and returns the change. The change is applied when no directory is blocked, unless entries have changed meanwhile: then the plan
 * is made again.
 */
export async function editEntries<T>(
  directories: readonly DirNode[],
  plan: (needs: (node: Node) => Node, weight: Weight) => Promise<() => T>,
): Promise<T> {
  for (;;) {
    const nodes: Node[] = []
    const versions: number[] = []
    const versionOf = (node: Node): number => (node instanceof DirNode ? node.version : 0)
    const needs = (node: Node): Node => {
      nodes.push(node.hold())
      versions.push(versionOf(node))
      return node
    }
    const blocker = (): Promise<unknown> | undefined => {
      for (const directory of directories) {
        const wait = directory.blocker()
        if (wait) return wait
      }
      return undefined
    }
    try {
      for (const directory of directories) needs(directory)
      for (let wait = blocker(); wait; wait = blocker()) await wait
      const { tree } = directories[0] as DirNode
      const weight = weightless()
      const apply = await plan(needs, weight)
      const lastBlocker = (): Promise<unknown> | undefined => blocker() ?? tree.roomToCommit(directories, weight)
      for (let wait = lastBlocker(); wait; wait = lastBlocker()) await wait
      if (directories.some(({ isRemoved }) => isRemoved)) throw new CidfsError('ENOENT', 'the directory was removed')
      if (nodes.some((node, at) => versionOf(node) !== versions[at])) continue
      if (weight.storedBytes > 0) tree.noteTableChange(weight.storedBytes)
      return apply()
    } finally {
      for (const node of nodes) node.release()
    }
  }
}

/** Adds what it takes to remove an entry, or with `isKept` to move it. */
export async function weigh(weight: Weight, directory: DirNode, name: Name, { isKept = false } = {}): Promise<void> {
  // One of several names frees nothing, but it has to go before the last can.
  if (!isKept)
    weight.freedBytes += (await directory.weightOf(name)) / (directory.linkStep(name)?.group?.names.size || 1)
  const step = directory.linkStep(name)
  if (step) weight.storedBytes += directory.tree.hardLinks.costOfLeaving(step, isKept)
}

/** The name must be free. */
export function attach(directory: DirNode, name: Name, node: Node): void {
  // A stored table may still list it, or paths below it, for a file that another tool has removed.
  const stale = directory.linkStep(name)
  if (stale !== undefined) directory.tree.hardLinks.removeAll(stale)
  directory.seat(name, node)
  markLedger(node, { isOfNames: true })
  if (node instanceof FileNode && node.body.draft) node.body.markNew()
  noteEntry(directory, name, node, 1)
}

/** Takes a node from its name in order to move it. The returned function gives it the new one. */
export function detach(directory: DirNode, name: Name, node: Node): (to: DirNode, newName: Name) => void {
  const { hardLinks } = directory.tree
  const step = directory.linkStep(name)
  if (step !== undefined) hardLinks.extract(step)
  unseat(directory, name, node)
  noteEntry(directory, name, node, -1)
  return (to, newName) => {
    attach(to, newName, node)
    node.noteNames()
    if (step !== undefined) hardLinks.insert(step, to.path, newName)
  }
}

/** The nodes in memory whose link count falls if an entry goes, even those that are known only by another name. */
export function nodesUnder(directory: DirNode, name: Name): Set<Node> {
  const nodes = new Set(seatedUnder(directory, name).map(({ node }) => node))
  const step = directory.linkStep(name)
  for (const { group } of step ? stepsUnder(step) : []) if (group?.node) nodes.add(group.node)
  return nodes
}

/** Removes an entry and all below it, whether or not it is in memory. */
export function removeEntry(directory: DirNode, name: Name): void {
  const { hardLinks, keeper, orphans } = directory.tree
  keeper?.recorder.moved(() => ['remove', directory.pathTo(name)])
  const top = directory.children.get(name)
  keeper?.recorder.removed(top ? (top.saved?.tsize ?? top.size) : UNKNOWN_BYTES)
  const nodes = nodesUnder(directory, name)
  const step = directory.linkStep(name)
  if (step !== undefined) hardLinks.removeAll(step)
  noteEntry(directory, name, directory.children.get(name), -1)
  for (const entry of seatedUnder(directory, name)) {
    if (entry.node instanceof DirNode) entry.node.forgetEntries()
    unseat(entry.directory, entry.name, entry.node)
  }
  const namesLeft = [...nodes].reduce((sum, { places }) => sum + places.length, 0)
  const isKept = mayMark(directory.tree, namesLeft)
  for (const node of nodes) {
    node.noteNames({ isKept })
    hardLinks.settle(node)
    if (node.places.length === 0) orphans.add(node)
    keeper?.recorder.unnamed(node)
    node.evictIfIdle()
  }
}

function seatedUnder(directory: DirNode, name: Name): (Place & { node: Node })[] {
  const node = directory.children.get(name)
  const seated = node ? [{ directory, name, node }] : []
  for (const entry of seated) {
    if (!(entry.node instanceof DirNode)) continue
    for (const [below, child] of entry.node.children) seated.push({ directory: entry.node, name: below, node: child })
  }
  return seated
}

function unseat(directory: DirNode, name: Name, node: Node): void {
  directory.children.delete(name)
  node.removePlace({ directory, name })
}

function noteEntry(directory: DirNode, name: Name, node: Node | undefined, step: 1 | -1): void {
  if (node === undefined) directory.subdirectories = undefined
  else if (node instanceof DirNode && directory.subdirectories !== undefined) directory.subdirectories += step
  directory.version++
  directory.checks.note(name, step)
  directory.markChanged(name)
  directory.markInLedger(name)
  directory.touch()
}
