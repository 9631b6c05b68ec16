// Putting a stored tree back into a writable one, around whatever programs have open in it.
import { canHoldHardLinks } from '../attribs/schema.js'
import { CidfsError, errnoOf } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { DirNode } from '../mfs/directory.js'
import { graft, link, removeTree } from '../mfs/entries.js'
import type { Node } from '../mfs/node.js'
import { makeDirectories, withNodeAt } from '../mfs/paths.js'
import { nodesUnder } from '../mfs/places.js'
import type { Tree } from '../mfs/tree.js'
import type { StoredAttrs } from '../unixfs/attrs.js'
import { cidAt } from '../unixfs/cid-at.js'
import type { Name } from '../unixfs/name.js'
import { isDirectory, type StoredDirectory } from '../unixfs/node.js'
import { resolvePath } from '../unixfs/path.js'
import { OpenFiles, partedFiles } from './history-links.js'
import type { RestoreRequest } from './history-methods.js'
import { type Edit, type Group, groupsOf, isWithin, keyOf, type Path, Planner } from './history-plan.js'
import type { Owner } from './owner.js'

/** One restore: the planned edits, then the hard links, then the notices to the mounts. */
export class Restoration {
  readonly #owner: Owner
  readonly #tree: Tree
  readonly #swapped = new Set<string>()
  /** To be linked again at the end, since a swap brings back only the links that lie wholly within it. */
  readonly #groups: Group[] = []
  /** Files that may have lost a name, and kept another. */
  readonly #relinked = new Set<Node>()
  /** Each directory is held. */
  readonly #notices = new Map<DirNode, Set<Name>>()

  constructor(owner: Owner, tree: Tree) {
    this.#owner = owner
    this.#tree = tree
  }

  /** `before` is the tree's present root, on which the caller holds a lease. Returns the path's new CID. */
  async run({ names, from, depth }: RestoreRequest, before: Cid): Promise<Cid> {
    const { dag } = this.#tree
    const wanted = await resolvePath(dag, from, names.slice(depth))
    if (names.length === 0 && !isDirectory(wanted)) throw new CidfsError('ENOTDIR', 'a root must be a directory')
    const planner = new Planner(this.#owner, this.#tree)
    const parents: StoredDirectory[] = []
    for (let at = depth; at < names.length; at++) {
      const parent = (await resolvePath(dag, from, names.slice(depth, at))) as StoredDirectory
      parents[at] = parent
      const groups = await groupsOf(dag, parent, names.slice(0, at))
      for (const group of groups) if (group.some((path) => isWithin(path, names))) this.#groups.push(group)
    }
    await planner.partFromOutside(names, depth, before, this.#groups)
    const edits = await planner.plan(names, await cidAt(dag, before, names), wanted.cid)

    const made = await this.#makeParents(names.slice(0, -1))
    await this.#applyAll(edits, (edit) => planner.revise(edit, before))
    for (const path of made) {
      const old = parents[path.length]
      if (old !== undefined) await withNodeAt(this.#tree, path, (node) => setAttrs(node, old.attrs))
    }
    const linkGroups = (): Promise<void> => this.#linkGroups(names, (path) => cidAt(dag, from, path.slice(depth)))
    await linkGroups()
    const cid = await this.#cidOf(names)
    if (cid === wanted.cid || planner.mustStay(names) || (await planner.isInUse(names))) return cid
    // Edits encode a directory as this repo does, which is not how every stored one was made. Any other difference has
    // been written meanwhile, and is in no version.
    const left = await new Planner(this.#owner, this.#tree).plan(names, cid, wanted.cid)
    if (left.some((edit) => 'cid' in edit) || (await this.#cidOf(names)) !== cid) return cid
    await this.#apply({ path: names, cid: wanted.cid })
    await linkGroups()
    return this.#cidOf(names)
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

  async #applyAll(edits: readonly Edit[], revise: (edit: Edit) => Promise<Edit[] | undefined>): Promise<void> {
    for (const edit of edits) {
      const instead = await revise(edit)
      await (instead ? this.#applyAll(instead, revise) : this.#apply(edit))
      await this.#tree.pace()
    }
  }

  async #apply(edit: Edit): Promise<void> {
    if ('cid' in edit) {
      this.#swapped.add(keyOf(edit.path))
      return this.#inParent(edit.path, async (directory, name) => {
        if (edit.cid === undefined) await removeTree(directory, name)
        else await graft(directory, name, edit.cid, { replace: true })
      })
    }
    for (const group of edit.groups) this.#groups.push(group)
    await withNodeAt(this.#tree, edit.path, async (node) => {
      await setAttrs(node, edit.attrs)
      // No entry has this name, so the kernel forgets only the directory's own attributes.
      if (node instanceof DirNode) this.#note(node, '.')
    })
  }

  /** A name outside `top` is never changed, and is linked to only if it is still what it was. */
  async #linkGroups(top: Path, oldCidAt: (path: Path) => Promise<Cid | undefined>): Promise<void> {
    if (!canHoldHardLinks(this.#tree.lens.schema)) return
    const wasSwapped = (path: Path): boolean => path.some((_, at) => this.#swapped.has(keyOf(path.slice(0, at + 1))))
    const files = await partedFiles(this.#tree, this.#groups, oldCidAt)
    const unchanged = files.flatMap(({ paths }) => paths).filter((path) => isWithin(path, top) && !wasSwapped(path))
    const open = new OpenFiles(this.#owner.views)
    const used = await open.askAbout(this.#tree, unchanged)
    for (const { cid, paths } of files) {
      const anchor =
        paths.find((path) => !isWithin(path, top)) ??
        paths.find((path) => used.has(path)) ??
        paths.find((path) => !wasSwapped(path)) ??
        (paths[0] as Path)
      for (const path of paths.filter((other) => other !== anchor && isWithin(other, top))) {
        await this.#linkTo(anchor, path, cid, open).catch((error) => {
          // A program has changed or removed one of the two meanwhile.
          if (errnoOf(error) !== 'ESTALE' && errnoOf(error) !== 'ENOENT') throw error
        })
        await this.#tree.pace()
      }
    }
  }

  /** Only while both still have that CID. What a program wrote to a file that has been replaced would go nowhere. */
  #linkTo(anchor: Path, path: Path, cid: Cid, open: OpenFiles): Promise<void> {
    return withNodeAt(this.#tree, anchor, (file) =>
      withNodeAt(this.#tree, path, async (copy) => {
        if (copy === file || (await open.has(copy))) return
        await this.#inParent(path, async (directory, name) => {
          const { stored } = directory
          const isStillWanted = (): boolean =>
            directory.children.get(name) === copy &&
            !open.isNew(copy) &&
            [file, copy].every(({ saved }) => saved?.cid === cid)
          await link(directory, name, file, { replace: true, isStillWanted })
          await setAttrs(directory, stored)
        })
        // Its count of links has changed.
        await this.#inParent(anchor, async () => {})
      }),
    )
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
      for (const node of nodesUnder(directory, path.at(-1) as Name)) if (node.group) this.#relinked.add(node)
      return edit(directory, path.at(-1) as Name)
    })
  }

  #note(directory: DirNode, name: Name): void {
    if (!this.#notices.has(directory)) this.#notices.set(directory.hold(), new Set())
    this.#notices.get(directory)?.add(name)
  }

  /** Call it after `run`, even one that failed. All go at once, since a driver may just wait for caches to expire. */
  async notify(): Promise<void> {
    for (const view of this.#owner.views) view.attributesChanged(this.#relinked)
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
