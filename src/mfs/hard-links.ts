import { CidfsError } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import type { TableLimits } from '../unixfs/hard-link-table.js'
import type { Name } from '../unixfs/name.js'
import type { Times } from './ledger.js'
import type { LinkTable } from './link-table.js'
import type { Node } from './node.js'

/** At most what a path takes in a table besides its own bytes. */
const PATH_OVERHEAD = 8
/** A few leaves and branches of a large table, for one record that changes. */
const RECORD_COST = 32 * 1024

/** The names of one file. One that has been in memory may be down to a last name that is not. */
export interface LinkGroup {
  readonly names: Set<LinkPath>
  /** It comes from a stored table, and has not been compared with the entries. See link-check.ts. */
  isUnchecked?: boolean
  /** What every name that is not in memory must point to. */
  cid?: Cid | undefined
  ino?: number
  times?: Times | undefined
  node?: Node | undefined
}

/** A hard-linked name, or a directory on the way to one. */
export interface LinkPath {
  parent: LinkPath | undefined
  name: Name
  /** Of the names at and below it. */
  count: number
  children?: Map<Name, LinkPath>
  group?: LinkGroup | undefined
  /** The directory stores a table, and it need not be read again. */
  isRead?: boolean
  /** That table is lost, and storing the directory will drop it. */
  isLost?: boolean
  /** The table as last stored, once the directory has been. */
  table?: LinkTable | undefined
}

/** The names that lead to a step from another, or from the root. Undefined if it is not below `from`. */
export function namesOf(step: LinkPath, from?: LinkPath): Name[] | undefined {
  const names: Name[] = []
  let at = step
  for (; at !== from && at.parent !== undefined; at = at.parent) names.push(at.name)
  return from === undefined || at === from ? names.reverse() : undefined
}

/** A step and all below it. */
export function stepsUnder(top: LinkPath): LinkPath[] {
  const steps = [top]
  for (const step of steps) for (const child of step.children?.values() ?? []) steps.push(child)
  return steps
}

const lengthOf = (path: readonly Name[]): number => path.reduce((sum, name) => sum + name.length + 1, 0)

/**
 * The hard-linked names of a tree, as a trie, so that moving a directory moves them all without loading any. It
 * learns them from each directory's table as the directory is loaded. A table lists the files that have names under
 * two or more of the directory's entries, so the first table to mention a file lists all its names.
 */
export class HardLinks {
  /** How often a table was found to be lost, in this mount and all before. */
  lostTables = 0
  #root: LinkPath = { parent: undefined, name: '', count: 0 }
  /** No table of the tree can be larger than these two. */
  #steps = 0
  #pathBytes = 0

  get isEmpty(): boolean {
    return !this.#root.children?.size && !this.#root.isRead
  }

  get steps(): number {
    return this.#steps
  }

  /** Twice the largest, since a directory below may list the same names again. */
  get maxTableBytes(): number {
    return 2 * (this.#pathBytes + this.#root.count * PATH_OVERHEAD)
  }

  /** What the tables above a step would store anew if it were moved, or else removed. They list only names that lead out of it. */
  costOfLeaving(top: LinkPath, isMoved: boolean): number {
    const within = new Map<LinkGroup, number>()
    for (const group of groupsUnder(top)) within.set(group, (within.get(group) ?? 0) + 1)
    let [names, left] = [0, this.#root.count - top.count]
    for (const [group, count] of within) {
      if (count < group.names.size) names += count
      if (count === group.names.size - 1) left--
    }
    return Math.ceil(Math.min(names * RECORD_COST, this.maxTableBytes * (isMoved ? 1 : left / (this.#root.count || 1))))
  }

  find(path: readonly Name[]): LinkPath | undefined {
    let step: LinkPath | undefined = this.#root
    for (const name of path) step = step?.children?.get(name)
    return step
  }

  /** Throws EMLINK unless every table stays within its limits with a new name at a path, or with `moved` there. */
  checkRoom({ names, mebibytes }: TableLimits, path: readonly Name[], moved?: LinkPath): void {
    const bytes = moved ? moved.count * (lengthOf(path) - lengthOf(namesOf(moved) ?? [])) : lengthOf(path)
    const pathBytes = this.#pathBytes + bytes + (this.#root.count + 2) * PATH_OVERHEAD
    if (this.#steps + path.length <= names && pathBytes <= mebibytes * 2 ** 20) return
    throw new CidfsError('EMLINK', `a tree has at most ${names} hard-linked names, with ${mebibytes} MiB of paths`)
  }

  /** Takes over the names that were read from a directory's table. */
  adopt(directory: readonly Name[], read: HardLinks): void {
    const known = this.find(directory)
    if (known?.isRead) return
    const top = read.#root
    if (known === undefined || (known === this.#root && this.isEmpty)) {
      this.#steps += read.#steps + Math.min(directory.length, 1)
      this.#pathBytes += read.#pathBytes
      if (known) this.#root = top
      else this.insert(top, directory.slice(0, -1), directory.at(-1) as Name)
    } else {
      for (const group of new Set(stepsUnder(top).flatMap((step) => step.group ?? []))) {
        this.addRecord(Array.from(group.names, (step) => [...directory, ...(namesOf(step) ?? [])]))
      }
    }
    Object.assign(this.#make(directory), { isRead: true, isLost: read.lostTables > 0 })
    this.lostTables += read.lostTables
  }

  /** Adds a stored record, unless one of its paths is, lies below or leads to a name that is known already. */
  addRecord(paths: readonly (readonly Name[])[]): void {
    if (paths.length < 2 || !paths.every((path) => this.#isFree(path))) return
    const group: LinkGroup = { names: new Set(), isUnchecked: true }
    for (const path of paths) if (this.#isFree(path)) this.add(path, group)
    this.#dissolveIfLone(group)
  }

  add(path: readonly Name[], group: LinkGroup): void {
    const step = this.#make(path)
    step.group = group
    group.names.add(step)
    this.#account(step, 1, [group])
  }

  /** Takes a name out of its file's group. */
  removeName(step: LinkPath): void {
    const { group } = step
    if (group === undefined) return
    this.#account(step, -1, [group])
    step.group = undefined
    group.names.delete(step)
    this.prune(step)
    this.#dissolveIfLone(group)
  }

  /** Ends the group of a node that is left with one name, once that is in memory. */
  settle(node: Node): void {
    if (node.group?.names.size !== 1 || node.places.length !== 1) return
    for (const last of node.group.names) this.removeName(last)
    node.group = undefined
  }

  /** Forgets the names and tables at and below a step. */
  removeAll(top: LinkPath): void {
    for (const step of stepsUnder(top).reverse()) {
      step.isRead = false
      this.removeName(step)
      this.prune(step)
    }
  }

  /** Lifts a step out, with all below it, to be put back by `insert`. */
  extract(step: LinkPath): void {
    const parent = step.parent as LinkPath
    this.#pathBytes -= step.count * (step.name.length + 1)
    this.#account(parent, -step.count, groupsUnder(step))
    parent.children?.delete(step.name)
    this.prune(parent)
  }

  /** There must be no step at the name. */
  insert(step: LinkPath, directory: readonly Name[], name: Name): void {
    const parent = this.#make(directory)
    parent.children ??= new Map()
    parent.children.set(name, Object.assign(step, { parent, name }))
    this.#pathBytes += step.count * (name.length + 1)
    this.#account(parent, step.count, groupsUnder(step))
  }

  /** Drops a step that serves nothing, and those above it. */
  prune(from: LinkPath): void {
    for (let step = from; step.parent && !step.group && !step.isRead && !step.children?.size; step = step.parent) {
      if (step.parent.children?.get(step.name) !== step) return
      step.parent.children.delete(step.name)
      this.#steps--
    }
  }

  /** Counts names in or out from a step upwards, and tells the tables there which files they belong to. */
  #account(from: LinkPath, names: number, groups: Iterable<LinkGroup>): void {
    let listed: LinkGroup[] | undefined
    for (let step: LinkPath | undefined = from; step !== undefined; step = step.parent) {
      step.count += names
      if (step.parent) this.#pathBytes += names * (step.name.length + 1)
      if (step.table === undefined) continue
      listed ??= [...groups]
      for (const group of listed) step.table.changed.add(group)
    }
  }

  /** A file that has been in memory keeps its group, which is how its last name finds it again. */
  #dissolveIfLone(group: LinkGroup): void {
    if (group.names.size === 1 && group.ino === undefined) for (const last of group.names) this.removeName(last)
  }

  #isFree(path: readonly Name[]): boolean {
    let step: LinkPath | undefined = this.#root
    for (const name of path) {
      step = step.children?.get(name)
      if (step === undefined) return true
      if (step.group !== undefined) return false
    }
    return false
  }

  #make(path: readonly Name[]): LinkPath {
    let step = this.#root
    for (const name of path) {
      let next = step.children?.get(name)
      if (next === undefined) {
        next = { parent: step, name, count: 0 }
        step.children = (step.children ?? new Map()).set(name, next)
        this.#steps++
      }
      step = next
    }
    return step
  }
}

function* groupsUnder(top: LinkPath): Generator<LinkGroup> {
  for (const { group } of stepsUnder(top)) if (group !== undefined) yield group
}
