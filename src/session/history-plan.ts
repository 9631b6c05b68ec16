// Which edits a restore takes. All that they need is loaded here, so a missing block fails it before anything changes.
import { during } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { DirNode } from '../mfs/directory.js'
import { loadForTree } from '../mfs/loaded.js'
import type { Tree } from '../mfs/tree.js'
import type { StoredAttrs } from '../unixfs/attrs.js'
import { cidAt } from '../unixfs/cid-at.js'
import type { Dag } from '../unixfs/dag.js'
import { changedEntries } from '../unixfs/directory-diff.js'
import { loadHardLinks } from '../unixfs/hard-link-table.js'
import { isPosixName, type Name, quoteName } from '../unixfs/name.js'
import { isDirectory, loadNode, type StoredDirectory } from '../unixfs/node.js'
import { ROOT_ID } from '../vfs/inode-table.js'
import type { Owner } from './owner.js'

/** A directory with more changed entries than this is swapped whole, which takes constant time. */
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

export async function groupsOf(dag: Dag, directory: StoredDirectory, path: Path): Promise<Group[]> {
  return (await loadHardLinks(dag, directory)).map((group) => group.map((member) => [...path, ...member.split('/')]))
}

/**
 * A path is swapped whole, in one step, unless it is a root or a directory that a mount's kernel knows. Those are
 * changed entry by entry, so that a shell in one, or a program with an unchanged file open, carries on.
 */
export class Planner {
  readonly #owner: Owner
  readonly #tree: Tree

  constructor(owner: Owner, tree: Tree) {
    this.#owner = owner
    this.#tree = tree
  }

  async plan(path: Path, present: Cid | undefined, wanted: Cid | undefined): Promise<Edit[]> {
    if (present === wanted) return []
    const mustStay = this.mustStay(path)
    if (present && wanted && (mustStay || this.#isKnown(path))) {
      // What cannot be read can still be swapped.
      const edits = await this.#merge(path, present, wanted, mustStay).catch((error) => {
        if (mustStay) throw error
      })
      if (edits !== undefined) return edits
    }
    return [await this.#swap(path, wanted)]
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
  async #merge(path: Path, present: Cid, wanted: Cid, mustStay: boolean): Promise<Edit[] | undefined> {
    const { dag } = this.#tree
    const [now, then] = [await loadNode(dag, present), await loadNode(dag, wanted)]
    if (!isDirectory(now) || !isDirectory(then)) return undefined
    const entries = (await changedEntries(dag, now, then)).filter(({ name }) => isPosixName(name))
    if (!mustStay && entries.length > MAX_MERGED_ENTRIES) return undefined

    const groups = await groupsOf(dag, then, path)
    // Equal CIDs do not show that two names have become one file.
    const joined = newlyJoined(groups, await groupsOf(dag, now, path))
    const parted = new Set(joined.map((member) => member[path.length] as Name))
    const edits: Edit[][] = []
    for (const name of parted) edits.push([await this.#swap([...path, name], await cidAt(dag, wanted, [name]))])
    for (const { name, before, after } of entries) {
      if (!parted.has(name)) edits.push(await this.plan([...path, name], before, after))
      await this.#tree.pace()
    }
    return [...edits.flat(), { path, attrs: then.attrs, groups }]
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

/** The names of those present groups that are not part of one old group. */
function newlyJoined(old: readonly Group[], present: readonly Group[]): Path[] {
  const groupOf = new Map(old.flatMap((group) => group.map((member) => [keyOf(member), group])))
  return present.flatMap((group) => {
    const [first, ...others] = group.map((member) => groupOf.get(keyOf(member)))
    return first !== undefined && others.every((other) => other === first) ? [] : group
  })
}
