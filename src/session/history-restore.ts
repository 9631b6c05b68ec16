// Putting a stored tree back into a writable one, around whatever programs have open in it.
import { canHoldHardLinks } from '../attribs/schema.js'
import { CidfsError } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { DirNode } from '../mfs/directory.js'
import { graft, link, removeTree } from '../mfs/entries.js'
import type { Node } from '../mfs/node.js'
import { makeDirectories, withNodeAt } from '../mfs/paths.js'
import type { Tree } from '../mfs/tree.js'
import type { StoredAttrs } from '../unixfs/attrs.js'
import { cidAt } from '../unixfs/cid-at.js'
import { changedEntries } from '../unixfs/directory-diff.js'
import { loadHardLinks } from '../unixfs/hard-link-table.js'
import { isPosixName, type Name } from '../unixfs/name.js'
import { isDirectory, loadNode, type StoredDirectory, type StoredNode } from '../unixfs/node.js'
import { resolvePath } from '../unixfs/path.js'
import type { RestoreRequest } from './history-methods.js'
import type { Owner } from './owner.js'

/** A directory with more changed entries than this is swapped whole, which takes constant time. */
const MAX_MERGED_ENTRIES = 10_000

type Path = readonly Name[]
/** The paths, from the root of the tree, of one hard-linked file. */
type Group = readonly Path[]

const keyOf = (path: Path): string => path.join('/')
const isWithin = (path: Path, top: Path): boolean => top.every((name, at) => name === path[at])

/**
 * One restore. A path is swapped whole, in one step, unless it is a root or a directory that a mount's kernel knows.
 * Those are changed entry by entry, so that a shell in one, or a program with an unchanged file open, carries on.
 */
export class Restoration {
  readonly #owner: Owner
  readonly #tree: Tree
  readonly #swapped = new Set<string>()
  /** To be linked again at the end, since a swap brings back only the links that lie wholly within it. */
  readonly #groups: Group[] = []
  /** Each directory is held. */
  readonly #notices = new Map<DirNode, Set<Name>>()

  constructor(owner: Owner, tree: Tree) {
    this.#owner = owner
    this.#tree = tree
  }

  /** `before` is the tree's present root, on which the caller holds a lease. Returns the path's new CID. */
  async run({ names, from, depth }: RestoreRequest, before: Cid): Promise<Cid> {
    const { dag } = this.#tree
    // All that can be refused is, before anything changes.
    const wanted = await resolvePath(dag, from, names.slice(depth))
    if (names.length === 0 && !isDirectory(wanted)) throw new CidfsError('ENOTDIR', 'a root must be a directory')
    const parents: StoredDirectory[] = []
    for (let at = depth; at < names.length; at++) {
      const parent = (await resolvePath(dag, from, names.slice(depth, at))) as StoredDirectory
      parents[at] = parent
      const groups = await this.#groupsOf(parent, names.slice(0, at))
      for (const group of groups) if (group.some((path) => isWithin(path, names))) this.#groups.push(group)
    }
    // What cannot be read is swapped out like anything else.
    const present = await cidAt(dag, before, names)

    try {
      const made = await this.#makeParents(names.slice(0, -1))
      await this.#put(names, present, wanted.cid)
      for (const path of made) {
        const old = parents[path.length]
        if (old !== undefined) await withNodeAt(this.#tree, path, (node) => setAttrs(node, old.attrs))
      }
      await this.#linkGroups(names, (path) => cidAt(dag, from, path.slice(depth)))
      const cid = await this.#cidOf(names)
      if (cid === wanted.cid || (await this.#mustStay(names))) return cid
      // Edits encode a directory as this repo does, which is not how every stored one was made.
      await this.#swap(names, wanted.cid)
      return wanted.cid
    } finally {
      await this.#notify()
    }
  }

  /** Returns those that were missing. */
  async #makeParents(path: Path): Promise<Path[]> {
    const made: Path[] = []
    const directory = await makeDirectories(this.#tree, path, async (parent, name) => {
      this.#note(parent, name)
      made.push([...parent.path, name])
    })
    directory.release()
    return made
  }

  async #put(path: Path, present: Cid | undefined, wanted: Cid | undefined): Promise<void> {
    if (present === wanted) return
    if (!(present && wanted && (await this.#merge(path, present, wanted)))) await this.#swap(path, wanted)
  }

  async #swap(path: Path, cid: Cid | undefined): Promise<void> {
    this.#swapped.add(keyOf(path))
    await this.#inParent(path, async (directory, name) => {
      this.#owner.refuseIfMounted(directory, name)
      if (cid === undefined) await removeTree(directory, name)
      else await graft(directory, name, cid, { replace: true })
    })
  }

  /** False, with nothing changed, if the path is better swapped. */
  async #merge(path: Path, present: Cid, wanted: Cid): Promise<boolean> {
    const mustStay = await this.#mustStay(path)
    if (!mustStay && !(await this.#isKnownDirectory(path))) return false
    const plan = await this.#planMerge(present, wanted).catch((error) => {
      if (mustStay) throw error
    })
    if (plan === undefined || (!mustStay && plan.entries.length > MAX_MERGED_ENTRIES)) return false
    const { now, then, entries } = plan
    const [oldGroups, groups] = [await this.#groupsOf(then, path), await this.#groupsOf(now, path)]
    // Equal CIDs do not show that two names have become one file.
    const groupOf = new Map(oldGroups.flatMap((group) => group.map((member) => [keyOf(member), group])))
    const isOld = (group: Group): boolean => {
      const [first, ...others] = group.map((member) => groupOf.get(keyOf(member)))
      return first !== undefined && others.every((other) => other === first)
    }
    const joined = new Set(
      groups.flatMap((group) => (isOld(group) ? [] : group.map((member) => member[path.length] as Name))),
    )
    for (const name of joined) await this.#swap([...path, name], await cidAt(this.#tree.dag, wanted, [name]))
    for (const { name, before, after } of entries)
      if (!joined.has(name)) await this.#put([...path, name], before, after)
    for (const group of oldGroups) this.#groups.push(group)
    await withNodeAt(this.#tree, path, async (node) => {
      await setAttrs(node, then.attrs)
      // No entry has this name, so the kernel forgets only the directory's own attributes.
      if (node instanceof DirNode) this.#note(node, '.')
    })
    return true
  }

  async #planMerge(present: Cid, wanted: Cid) {
    const { dag } = this.#tree
    const [now, then] = [await loadNode(dag, present), await loadNode(dag, wanted)]
    if (!isDirectory(now) || !isDirectory(then)) return undefined
    const entries = (await changedEntries(dag, now, then)).filter(({ name }) => isPosixName(name))
    return { now, then, entries }
  }

  /** Whether a path is the root of the tree or of a mount, or holds one. */
  async #mustStay(path: Path): Promise<boolean> {
    const name = path.at(-1)
    if (name === undefined) return true
    return withNodeAt(this.#tree, path.slice(0, -1), async (parent) => {
      try {
        if (parent instanceof DirNode) this.#owner.refuseIfMounted(parent, name)
        return false
      } catch {
        return true
      }
    })
  }

  #isKnownDirectory(path: Path): Promise<boolean> {
    return withNodeAt(this.#tree, path.slice(0, -1), async (parent) => {
      const node = parent instanceof DirNode ? parent.children.get(path.at(-1) as Name) : undefined
      return node instanceof DirNode && [...this.#owner.views].some(({ table }) => table.idOf(node) !== undefined)
    })
  }

  async #groupsOf(directory: StoredNode, path: Path): Promise<Group[]> {
    const table = isDirectory(directory) ? await loadHardLinks(this.#tree.dag, directory) : []
    return table.map((group) => group.map((member) => [...path, ...member.split('/')]))
  }

  /** A name outside `top` is never changed, and is linked to only if it is still what it was. */
  async #linkGroups(top: Path, oldCidAt: (path: Path) => Promise<Cid | undefined>): Promise<void> {
    if (!canHoldHardLinks(this.#tree.lens.schema)) return
    const wasSwapped = (path: Path): boolean => path.some((_, at) => this.#swapped.has(keyOf(path.slice(0, at + 1))))
    // The outermost table to mention a file has all its names.
    const done = new Set<string>()
    for (const group of this.#groups.sort((a, b) => b.length - a.length)) {
      if (group.some((path) => done.has(keyOf(path)))) continue
      for (const path of group) done.add(keyOf(path))
      const intact: Path[] = []
      for (const path of group) {
        const cid = await this.#cidOf(path).catch(() => undefined)
        if (cid !== undefined && cid === (await oldCidAt(path))) intact.push(path)
      }
      // The file that stays is the one that programs may have open.
      const anchor =
        intact.find((path) => !isWithin(path, top)) ?? intact.find((path) => !wasSwapped(path)) ?? intact[0]
      if (anchor !== undefined)
        await this.#linkTo(
          anchor,
          intact.filter((path) => path !== anchor && isWithin(path, top)),
        )
    }
  }

  #linkTo(anchor: Path, paths: readonly Path[]): Promise<void> {
    return withNodeAt(this.#tree, anchor, async (file) => {
      for (const path of paths) {
        if (await withNodeAt(this.#tree, path, async (node) => node === file)) continue
        await this.#inParent(path, async (directory, name) => {
          const { stored } = directory
          await link(directory, name, file, { replace: true })
          await setAttrs(directory, stored)
        })
        // Its count of links has changed.
        await this.#inParent(anchor, async () => {})
      }
    })
  }

  #cidOf(path: Path): Promise<Cid> {
    return withNodeAt(this.#tree, path, async (node) => (await node.currentRef()).cid)
  }

  /** Runs an edit of one entry, of which the mounts are told at the end. */
  #inParent(path: Path, edit: (directory: DirNode, name: Name) => Promise<void>): Promise<void> {
    return withNodeAt(this.#tree, path.slice(0, -1), (directory) => {
      if (!(directory instanceof DirNode))
        throw new CidfsError('ENOTDIR', 'a directory was replaced during the restore')
      this.#note(directory, path.at(-1) as Name)
      return edit(directory, path.at(-1) as Name)
    })
  }

  #note(directory: DirNode, name: Name): void {
    if (!this.#notices.has(directory)) this.#notices.set(directory.hold(), new Set())
    this.#notices.get(directory)?.add(name)
  }

  /** All at once, since a driver that cannot tell the kernel waits for its caches to expire. */
  async #notify(): Promise<void> {
    const notices = [...this.#notices].flatMap(([directory, names]) =>
      Array.from(names, (name) => this.#owner.entryChanged(directory, name)),
    )
    await Promise.all(notices).finally(() => {
      for (const directory of this.#notices.keys()) directory.release()
    })
  }
}

/** The table of hard links is the tree's to keep. */
function setAttrs(directory: Node, attrs: StoredAttrs): Promise<void> {
  return directory.update(({ posix: present }) => {
    const table = { hardLinks: present?.hardLinks, hardLinksEntry: present?.hardLinksEntry }
    return { ...attrs, posix: attrs.posix && { ...attrs.posix, ...table } }
  })
}
