import type { Cid } from '../ipld/cid.js'
import { isPosixName, type Name } from '../unixfs/name.js'
import type { Node } from './node.js'

/** The names of one file. It has at least two, or else none. */
export interface LinkGroup {
  readonly names: Set<LinkPath>
  /** What every name that is not in memory must point to. */
  cid?: Cid | undefined
  ino?: number
  node?: Node | undefined
}

/** A step on the way to a hard-linked name. */
export interface LinkPath {
  parent: LinkPath | undefined
  name: Name
  children?: Map<Name, LinkPath>
  group?: LinkGroup | undefined
}

export function namesOf(step: LinkPath, from?: LinkPath): Name[] {
  const names: Name[] = []
  for (let at = step; at !== from && at.parent !== undefined; at = at.parent) names.push(at.name)
  return names.reverse()
}

/**
 * The hard-linked names of a tree, as a trie, so that moving a directory moves them all without loading any. It
 * learns them from each directory's table as the directory is loaded. A table lists the files that have names under
 * two or more of the directory's entries, so the first table to mention a file lists all its names.
 */
export class HardLinks {
  readonly #root: LinkPath = { parent: undefined, name: '' }
  #nameBytes = 0

  get isEmpty(): boolean {
    return !this.#root.children?.size
  }

  /** Roughly what the largest table could take. */
  get nameBytes(): number {
    return this.#nameBytes
  }

  find(path: readonly Name[]): LinkPath | undefined {
    let step: LinkPath | undefined = this.#root
    for (const name of path) step = step?.children?.get(name)
    return step
  }

  adopt(directory: readonly Name[], table: readonly Name[][]): void {
    for (const group of table) {
      const relative = [...new Set(group)].map((path) => path.split('/')).filter((names) => names.every(isPosixName))
      const paths = relative.map((names) => [...directory, ...names])
      if (paths.length < 2 || paths.some((path) => this.find(path)?.group !== undefined)) continue
      const created: LinkGroup = { names: new Set() }
      for (const path of paths) this.add(path, created)
    }
  }

  add(path: readonly Name[], group: LinkGroup): void {
    const step = this.#make(path)
    step.group = group
    group.names.add(step)
    this.#nameBytes += path.reduce((sum, name) => sum + name.length + 1, 4)
  }

  /** Takes a name out of its file's group, and dissolves a group that is left with one. */
  removeName(step: LinkPath): void {
    const { group } = step
    if (group === undefined) return
    this.#nameBytes = Math.max(0, this.#nameBytes - namesOf(step).reduce((sum, name) => sum + name.length + 1, 4))
    step.group = undefined
    group.names.delete(step)
    this.#prune(step)
    if (group.names.size === 1) this.removeName([...group.names][0] as LinkPath)
  }

  /** Forgets the names at and below a step. */
  removeAll(step: LinkPath): void {
    for (const name of namesUnder(step)) this.removeName(name)
  }

  /** Lifts a step out, with all below it, to be put back by `insert`. */
  extract(step: LinkPath): void {
    const { parent } = step
    parent?.children?.delete(step.name)
    if (parent !== undefined) this.#prune(parent)
  }

  insert(step: LinkPath, directory: readonly Name[], name: Name): void {
    const parent = this.#make(directory)
    parent.children ??= new Map()
    parent.children.set(name, Object.assign(step, { parent, name }))
  }

  /** The table that a directory stores. It depends on nothing outside the directory. */
  tableOf(directory: readonly Name[]): Name[][] {
    const top = this.find(directory)
    const found = new Map<LinkGroup, { first: LinkPath; spans: boolean; names: LinkPath[] }>()
    for (const entry of top?.children?.values() ?? []) {
      for (const name of namesUnder(entry)) {
        const group = name.group as LinkGroup
        const seen = found.get(group) ?? { first: entry, spans: false, names: [] }
        found.set(group, seen)
        seen.spans ||= seen.first !== entry
        seen.names.push(name)
      }
    }
    const spanning = [...found.values()].filter(({ spans }) => spans)
    return spanning.map(({ names }) => names.map((name) => namesOf(name, top).join('/')))
  }

  #make(path: readonly Name[]): LinkPath {
    let step = this.#root
    for (const name of path) {
      step.children ??= new Map()
      const next = step.children.get(name) ?? { parent: step, name }
      step.children.set(name, next)
      step = next
    }
    return step
  }

  #prune(from: LinkPath): void {
    for (let step = from; step.parent !== undefined && !step.group && !step.children?.size; step = step.parent) {
      if (step.parent.children?.get(step.name) === step) step.parent.children.delete(step.name)
    }
  }
}

function namesUnder(top: LinkPath): LinkPath[] {
  const names: LinkPath[] = []
  const pending = [top]
  for (let step = pending.pop(); step !== undefined; step = pending.pop()) {
    if (step.group !== undefined) names.push(step)
    for (const child of step.children?.values() ?? []) pending.push(child)
  }
  return names
}
