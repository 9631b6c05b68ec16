// Giving nodes their names and taking them away: the synchronous steps that the edits in entries.ts are made of.
import { CidfsError } from '../errors.js'
import type { Name } from '../unixfs/name.js'
import { DirNode } from './directory.js'
import type { LinkPath } from './hard-links.js'
import type { Node } from './node.js'

/**
 * Runs an edit of directories. `plan` loads and checks, tells `needs` of each other node involved, and returns the
 * change. The change is applied when none of them is blocked, unless entries have changed meanwhile: then the plan
 * is made again.
 */
export async function editEntries<T>(
  directories: readonly DirNode[],
  plan: (needs: (node: Node) => Node) => Promise<() => T>,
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
      for (const node of nodes) {
        const wait = node.blocker()
        if (wait) return wait
      }
      return undefined
    }
    try {
      for (const directory of directories) needs(directory)
      for (let wait = blocker(); wait; wait = blocker()) await wait
      const apply = await plan(needs)
      for (let wait = blocker(); wait; wait = blocker()) await wait
      if (directories.some(({ isRemoved }) => isRemoved)) throw new CidfsError('ENOENT', 'the directory was removed')
      if (nodes.every((node, at) => versionOf(node) === versions[at])) return apply()
    } finally {
      for (const node of nodes) node.release()
    }
  }
}

export function attach(directory: DirNode, name: Name, node: Node): void {
  directory.seat(name, node)
  noteEntry(directory, name, node, 1)
}

/** Takes a node from its name in order to move it. The returned function gives it the new one. */
export function detach(directory: DirNode, name: Name, node: Node): (to: DirNode, newName: Name) => void {
  const { hardLinks } = directory.tree
  const step = hardLinksAt(directory, name)
  if (step !== undefined) hardLinks.extract(step)
  unseat(directory, name, node)
  noteEntry(directory, name, node, -1)
  node.noteTimes()
  return (to, newName) => {
    attach(to, newName, node)
    if (step === undefined) return
    hardLinks.insert(step, to.path, newName)
    staleHardLinks(to)
  }
}

/** Removes an entry and all below it, whether or not it is in memory. */
export function removeEntry(directory: DirNode, name: Name): void {
  const step = hardLinksAt(directory, name)
  if (step !== undefined) directory.tree.hardLinks.removeAll(step)
  const node = directory.children.get(name)
  noteEntry(directory, name, node, -1)
  const pending = node ? [{ directory, name, node }] : []
  for (const entry of pending) {
    if (!(entry.node instanceof DirNode)) continue
    for (const [below, child] of entry.node.children) pending.push({ directory: entry.node, name: below, node: child })
    entry.node.changed.clear()
  }
  for (const entry of pending) {
    unseat(entry.directory, entry.name, entry.node)
    entry.node.noteTimes()
  }
  for (const removed of new Set(pending.map((entry) => entry.node))) removed.evictIfIdle()
}

/** The tables of a directory and of those above it have to be made again. */
export function staleHardLinks(directory: DirNode): void {
  for (let at: DirNode | undefined = directory; at !== undefined; at = at.parent) at.hasStaleHardLinks = true
}

/** The hard-linked names at or below an entry that is about to go, whose tables it marks as stale. */
function hardLinksAt(directory: DirNode, name: Name): LinkPath | undefined {
  const { hardLinks } = directory.tree
  const step = hardLinks.isEmpty ? undefined : hardLinks.find([...directory.path, name])
  if (step !== undefined) staleHardLinks(directory)
  return step
}

function unseat(directory: DirNode, name: Name, node: Node): void {
  directory.children.delete(name)
  node.places = node.places.filter((place) => place.directory !== directory || place.name !== name)
  directory.tree.numbers.leave(directory.placeOf(name), node.ino)
}

function noteEntry(directory: DirNode, name: Name, node: Node | undefined, step: 1 | -1): void {
  if (node === undefined) directory.subdirectories = undefined
  else if (node instanceof DirNode && directory.subdirectories !== undefined) directory.subdirectories += step
  directory.version++
  directory.markChanged(name)
  directory.touch()
}
