// Which edits a restore takes. All that they need is loaded here, so a missing block fails it before anything changes.
import { CidfsError, during, errnoOf, messageOf } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { DirNode } from '../mfs/directory.js'
import { loadForTree } from '../mfs/loaded.js'
import type { Node } from '../mfs/node.js'
import type { Tree } from '../mfs/tree.js'
import type { StoredAttrs } from '../unixfs/attrs.js'
import { cidAt } from '../unixfs/cid-at.js'
import type { Dag } from '../unixfs/dag.js'
import { changedEntries } from '../unixfs/directory-diff.js'
import { loadHardLinks, UnusableTable } from '../unixfs/hard-link-table.js'
import { isPosixName, type Name, quoteName } from '../unixfs/name.js'
import { isDirectory, loadNode, type StoredDirectory } from '../unixfs/node.js'
import { ROOT_ID } from '../vfs/inode-table.js'
import type { Owner } from './owner.js'

class InUse extends CidfsError {}

/** A directory that is not in use and has more changed entries than this is swapped whole, which takes constant time. */
const MAX_MERGED_ENTRIES = 10_000

/** From the root of the tree. */
export type Path = readonly Name[]
/** The names of one hard-linked file. */
export type Group = readonly Path[]

export type Edit =
  /** Swaps a whole entry, or removes it. */
  | { readonly path: Path; readonly cid: Cid | undefined }
  /** Ends the edits of a directory that stays. A swap brings back only the links within it, so `groups` are left. */
  | { readonly path: Path; readonly attrs: StoredAttrs; readonly groups: readonly Group[] }

export const keyOf = (path: Path): string => path.join('/')

export const isWithin = (path: Path, top: Path): boolean => top.every((name, at) => name === path[at])

/** As its table claims them. A tree ignores a table that it cannot use, and so does this. */
export async function groupsOf(dag: Dag, directory: StoredDirectory, path: Path): Promise<Group[]> {
  const records = await loadHardLinks(dag, directory).catch((error) => {
    if (error instanceof UnusableTable) return []
    throw error
  })
  return records.map((group) => group.map((member) => [...path, ...member.split('/')]))
}

/**
 * A path is swapped whole, in one step, unless it is a root or a directory that a mount's kernel knows. Those are
 * changed entry by entry, so that a shell in one, or a program with an unchanged file open, carries on.
 */
export class Planner {
  readonly #owner: Owner
  readonly #tree: Tree
  /** For each directory on the way to a name that must be parted from its file, the next names. */
  readonly #toParted = new Map<string, Set<Name>>()

  constructor(owner: Owner, tree: Tree) {
    this.#owner = owner
    this.#tree = tree
  }

  async plan(path: Path, present: Cid | undefined, wanted: Cid | undefined): Promise<Edit[]> {
    if (present === wanted && !this.#toParted.get(keyOf(path.slice(0, -1)))?.has(path.at(-1) as Name)) return []
    const mustStay = this.mustStay(path)
    if (present && wanted && (mustStay || this.#isKnown(path))) {
      // What cannot be read can still be swapped, unless a program would go on writing to files that are gone.
      const edits = await this.#merge(path, present, wanted).catch(async (error) => {
        if (mustStay || error instanceof InUse) throw error
        if (!(await this.isInUse(path))) return undefined
        const cure = `${quoteName(keyOf(path))} can be put back as a whole once no program uses it, or after an unmount`
        throw new InUse(errnoOf(error), `${messageOf(error)}. ${cure}`, { cause: error })
      })
      if (edits !== undefined) return edits
    }
    return [await this.#swap(path, wanted)]
  }

  /** The edits to make now in place of a swap, since a program may have entered the directory after the plan. */
  async revise(edit: Edit, before: Cid): Promise<Edit[] | undefined> {
    const { path } = edit
    if (!('cid' in edit && edit.cid && this.#isKnown(path))) return undefined
    if (!isDirectory(await loadNode(this.#tree.dag, edit.cid)) || !(await this.isInUse(path))) return undefined
    const edits = await this.plan(path, await cidAt(this.#tree.dag, before, path), edit.cid)
    return edits.some((other) => 'attrs' in other) ? edits : undefined
  }

  /**
   * Call it before `plan`. Finds the names within `top` that have since been linked to a file outside it. `old` is the
   * groups that led out of it then, as far as `depth` names down from the root, above which nothing is known.
   */
  async partFromOutside(top: Path, depth: number, present: Cid, old: readonly Group[]): Promise<void> {
    const { dag } = this.#tree
    const oldGroupsOf = new Map<string, Group[]>()
    for (const group of old)
      for (const member of group) oldGroupsOf.set(keyOf(member), [...(oldGroupsOf.get(keyOf(member)) ?? []), group])
    for (let at = depth; at < top.length; at++) {
      const cid = await cidAt(dag, present, top.slice(0, at))
      const parent = cid && (await loadNode(dag, cid))
      for (const group of parent && isDirectory(parent) ? await groupsOf(dag, parent, top.slice(0, at)) : []) {
        const outside = new Set(group.filter((member) => !isWithin(member, top)).map(keyOf))
        const stays = new Map<Group, boolean>()
        const leadsOut = (was: Group): boolean =>
          stays.get(was) ??
          stays
            .set(
              was,
              was.some((other) => outside.has(keyOf(other))),
            )
            .get(was) === true
        for (const member of group)
          if (isWithin(member, top) && !oldGroupsOf.get(keyOf(member))?.some(leadsOut)) this.#part(member)
        await this.#tree.pace()
      }
    }
  }

  /** Whether a path is the root of the tree or of a mount, or holds one. */
  mustStay(path: Path): boolean {
    const directory = this.#inMemory(path)
    if (directory === undefined || directory === this.#tree.root) return directory !== undefined
    return [...this.#owner.views].some(({ table }) => {
      const root = table.get(ROOT_ID)
      for (let at = root instanceof DirNode ? root : undefined; at; at = at.parent) if (at === directory) return true
      return false
    })
  }

  async #swap(path: Path, cid: Cid | undefined): Promise<Edit> {
    try {
      const parent = this.#inMemory(path.slice(0, -1))
      if (parent !== undefined) this.#owner.refuseIfMounted(parent, path.at(-1) as Name)
      if (cid !== undefined) await loadForTree(this.#tree, cid)
      return { path, cid }
    } catch (error) {
      throw during(`cannot restore ${quoteName(keyOf(path))}`, error)
    }
  }

  /** Undefined if the path is better swapped. */
  async #merge(path: Path, present: Cid, wanted: Cid): Promise<Edit[] | undefined> {
    const { dag } = this.#tree
    const [now, then] = [await loadNode(dag, present), await loadNode(dag, wanted)]
    if (!isDirectory(now) || !isDirectory(then)) return undefined
    const entries = (await changedEntries(dag, now, then)).filter(({ name }) => isPosixName(name))
    if (entries.length > MAX_MERGED_ENTRIES && !this.mustStay(path) && !(await this.isInUse(path))) return undefined

    const groups = await groupsOf(dag, then, path)
    // Equal CIDs do not show that two names have become one file.
    for (const group of newlyJoined(groups, await groupsOf(dag, now, path))) {
      const staying: Path[] = []
      for (const member of group) {
        const below = member.slice(path.length)
        const cid = await cidAt(dag, wanted, below)
        // What cannot be read is swapped in any case.
        if (cid !== undefined && cid === (await cidAt(dag, present, below).catch(() => undefined))) staying.push(member)
        await this.#tree.pace()
      }
      // Any other directory may be swapped whole, which would leave the file no name.
      const kept = staying.find((member) => this.#isKnown(member.slice(0, -1))) ?? staying[0]
      for (const member of staying) if (member !== kept) this.#part(member)
    }
    const edits: Edit[][] = []
    const parted = new Set(this.#toParted.get(keyOf(path)))
    for (const { name, before, after } of entries) {
      parted.delete(name)
      edits.push(await this.plan([...path, name], before, after))
      await this.#tree.pace()
    }
    for (const name of parted) {
      const cid = await cidAt(dag, wanted, [name])
      if (cid !== undefined) edits.push(await this.plan([...path, name], cid, cid))
    }
    return [...edits.flat(), { path, attrs: then.attrs, groups }]
  }

  #part(path: Path): void {
    for (const [depth, name] of path.entries()) {
      const key = keyOf(path.slice(0, depth))
      this.#toParted.set(key, (this.#toParted.get(key) ?? new Set()).add(name))
    }
  }

  /** Whether a program has anything at or below a directory open, or works in it. */
  async isInUse(path: Path): Promise<boolean> {
    const top = this.#inMemory(path)
    const nodes: Node[] = top ? [top] : []
    for (const node of nodes) if (node instanceof DirNode) for (const child of node.children.values()) nodes.push(child)
    for (const view of this.#owner.views) if (await view.usesAny(nodes.toReversed())) return true
    return false
  }

  #isKnown(path: Path): boolean {
    const directory = this.#inMemory(path)
    return directory !== undefined && [...this.#owner.views].some(({ table }) => table.idOf(directory) !== undefined)
  }

  /** Not held, so for use before the next await. */
  #inMemory(path: Path): DirNode | undefined {
    let node = this.#tree.root
    for (const name of path) {
      const child = node instanceof DirNode ? node.children.get(name) : undefined
      if (child === undefined) return undefined
      node = child
    }
    return node instanceof DirNode ? node : undefined
  }
}

/** The present groups that are not part of one old group. */
function newlyJoined(old: readonly Group[], present: readonly Group[]): Group[] {
  const groupOf = new Map(old.flatMap((group) => group.map((member) => [keyOf(member), group])))
  return present.filter((group) => {
    const [first, ...others] = group.map((member) => groupOf.get(keyOf(member)))
    return first === undefined || others.some((other) => other !== first)
  })
}
