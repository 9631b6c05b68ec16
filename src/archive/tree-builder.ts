import { type Attributes, EPOCH } from '../attribs/attributes.js'
import { canHoldHardLinks, canHoldType, storeAttributes, TYPE_NAMES } from '../attribs/schema.js'
import { CidfsError, during } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { DirNode } from '../mfs/directory.js'
import { create, graft, link, removeTree } from '../mfs/entries.js'
import type { Node } from '../mfs/node.js'
import { SymlinkNode } from '../mfs/symlink.js'
import { Tree, type TreeOptions } from '../mfs/tree.js'
import type { StoredAttrs } from '../unixfs/attrs.js'
import type { Name } from '../unixfs/name.js'
import { type Entry, quotePath } from './entry.js'
import { fitXattrs } from './fit-xattrs.js'

/** As in Linux. */
const MAX_SYMLINK_HOPS = 40
/** The tree is the one entry of a holder, so that its top can be of any type. */
const TOP = 'top'
const REPLACE = { replace: true }

/** A directory that has no entry of its own. Nothing in it depends on who imports, or when. */
export const IMPLIED_DIRECTORY: Attributes = { type: 'directory', mode: 0o755, uid: 0, gid: 0, mtime: EPOCH }

export interface BuildOptions extends TreeOptions {
  /** Leave out what the schema cannot hold, with a warning, instead of failing. */
  readonly skipUnsupported?: boolean | undefined
}

/** Told where entries go, by one that has to tell them from those that were there before. */
export interface Watcher {
  placed(directory: DirNode, name: Name, made: Node | undefined): void
  passed(directory: DirNode, name: Name): void
  isOld(directory: DirNode, name: Name): boolean
}

/**
 * Builds a tree from entries in any order, as unpacking them in a chroot would: a later entry replaces an earlier
 * one, two directories merge, and symlinks on the way are followed without leaving the top. Calls must not overlap.
 */
export class TreeBuilder {
  readonly tree: Tree
  watcher: Watcher | undefined
  impliedDirectories = 0
  readonly #skipUnsupported: boolean
  readonly #skipped = new Set<string>()
  /** Held, for the next entry is most often in the same directory. */
  #last: { key: string; directory: DirNode } | undefined

  /** The tree starts as `base`, or else as an empty directory. */
  static async open(options: BuildOptions, base?: Cid): Promise<TreeBuilder> {
    const tree = await Tree.open({ ...options, keepTimes: true })
    if (base !== undefined) await graft(tree.root as DirNode, TOP, base)
    else (await create(tree.root as DirNode, TOP, IMPLIED_DIRECTORY)).release()
    return new TreeBuilder(tree, options.skipUnsupported ?? false)
  }

  private constructor(tree: Tree, skipUnsupported: boolean) {
    this.tree = tree
    this.#skipUnsupported = skipUnsupported
  }

  /** Returns the path where the entry went, which has no symlink in it, or undefined if it was left out. */
  async add(entry: Entry): Promise<readonly Name[] | undefined> {
    try {
      const directory = await this.#parentOf(entry.path)
      const name = entry.path.at(-1) ?? TOP
      if (this.#mustSkip(entry)) {
        // What it would have replaced must not show through.
        await removeTree(directory, name)
        return undefined
      }
      if (entry.linkTo !== undefined) await this.#link(directory, name, entry.linkTo)
      else await this.#put(directory, name, entry.xattrs ? this.#withFittingXattrs(entry) : entry)
      return [...directory.path, name].slice(1)
    } catch (error) {
      throw during(`cannot add ${quotePath(entry.path)}`, error)
    }
  }

  /** Puts a stored tree at a path, in place of what is there. */
  async graft(path: readonly Name[], cid: Cid): Promise<void> {
    await graft(await this.#parentOf(path), path.at(-1) ?? TOP, cid, REPLACE)
  }

  /** Removes what is at a path, if anything is, with all below it. */
  async remove(path: readonly Name[]): Promise<void> {
    const directory = await this.findDirectory(path.slice(0, -1))
    if (directory !== undefined) await removeTree(directory, path.at(-1) ?? '').finally(() => directory.release())
  }

  /** The directory at a path, held, if there is one. `follows` chooses the symlinks that count. */
  findDirectory(path: readonly Name[], follows?: Watcher['isOld']): Promise<DirNode | undefined> {
    this.forgetLast()
    return this.#resolve(path, { make: false, follows })
  }

  async attributesAt(path: readonly Name[]): Promise<Attributes | undefined> {
    const node = await this.tree.find([TOP, ...path])
    node?.release()
    return node?.attributes
  }

  /** To be called after the tree was edited by other means than `add`. */
  forgetLast(): void {
    this.#last?.directory.release()
    this.#last = undefined
  }

  /** Gives a directory other attributes, and keeps its entries. */
  async restate(directory: DirNode, attributes: Attributes & Pick<Entry, 'absent'>): Promise<void> {
    await directory.update(() => this.#stored(attributes))
  }

  /** Stores the tree. Its blocks are not yet durable. */
  async finish(): Promise<Cid> {
    this.forgetLast()
    const top = await this.tree.find([TOP])
    if (top === undefined) throw new CidfsError('EPERM', 'nothing is left to store')
    return (await top.currentRef()).cid
  }

  #mustSkip({ type, path, linkTo }: Entry): boolean {
    const { schema } = this.tree.lens
    if (linkTo === undefined ? canHoldType(schema, type) : !this.#skipped.has(linkTo.join('/'))) {
      if (this.#skipped.size > 0) this.#skipped.delete(path.join('/'))
      return false
    }
    const fault = `the ${schema} schema cannot hold ${linkTo ? 'what it links to' : `a ${TYPE_NAMES[type]}`}`
    if (!this.#skipUnsupported) {
      const needed = canHoldType('common', type) ? 'common' : 'maximal'
      throw new CidfsError('EPERM', `${fault}; use --attribs ${needed}, or leave it out with --skip-unsupported`)
    }
    this.tree.log.warn(`left out ${quotePath(path)}: ${fault}`)
    this.#skipped.add(path.join('/'))
    return true
  }

  #withFittingXattrs(entry: Entry): Entry {
    return { ...entry, xattrs: fitXattrs(this.tree.lens.schema, entry, this.tree.log) }
  }

  async #put(directory: DirNode, name: Name, entry: Entry): Promise<void> {
    const existing = entry.type === 'directory' ? await directory.lookup(name) : undefined
    try {
      if (existing instanceof DirNode) {
        await this.restate(existing, entry)
        this.watcher?.placed(directory, name, undefined)
        return
      }
      const node = await create(directory, name, entry, REPLACE)
      if (entry.absent?.length) node.setStored(this.#stored(entry))
      this.watcher?.placed(directory, name, node)
      node.release()
    } finally {
      existing?.release()
    }
  }

  #stored(entry: Attributes & Pick<Entry, 'absent'>): StoredAttrs {
    const { mode, mtime, posix } = storeAttributes(this.tree.lens.schema, entry)
    const { absent = [] } = entry
    const needsPosix = posix?.kind !== undefined || posix?.xattrs !== undefined
    return {
      mode: absent.includes('mode') ? undefined : mode,
      mtime: absent.includes('mtime') ? undefined : mtime,
      posix: absent.includes('owner') && !needsPosix ? undefined : posix,
    }
  }

  async #link(directory: DirNode, name: Name, to: readonly Name[]): Promise<void> {
    const from = await this.#resolve(to.slice(0, -1), { make: false })
    const node = await from?.lookup(to.at(-1) ?? '')
    from?.release()
    if (node === undefined) throw new CidfsError('ENOENT', `it is a hard link to ${quotePath(to)}, which is not there`)
    try {
      if (canHoldHardLinks(this.tree.lens.schema) || node instanceof DirNode) await link(directory, name, node, REPLACE)
      else await graft(directory, name, (await node.currentRef()).cid, REPLACE)
      this.watcher?.placed(directory, name, undefined)
    } finally {
      node.release()
    }
  }

  async #parentOf(path: readonly Name[]): Promise<DirNode> {
    if (path.length === 0) return this.tree.root as DirNode
    const parents = path.slice(0, -1)
    const key = parents.join('/')
    // An entry can replace a symlink that led to its own directory, so only a direct way is taken again.
    if (this.#last?.key === key) return this.#last.directory
    const directory = (await this.#resolve(parents, { make: true })) as DirNode
    this.forgetLast()
    this.#last = { key: directory.path.slice(1).join('/'), directory }
    return directory
  }

  async #resolve(
    path: readonly Name[],
    { make, follows }: { make: boolean; follows?: Watcher['isOld'] | undefined },
  ): Promise<DirNode | undefined> {
    const top = await (this.tree.root as DirNode).lookup(TOP)
    if (!(top instanceof DirNode)) throw new CidfsError('ENOTDIR', 'the top of the tree is not a directory')
    const way = [top]
    const pending = path.toReversed()
    try {
      for (let hops = 0, name = pending.pop(); name !== undefined; name = pending.pop()) {
        if (name === '..' && way.length > 1) way.pop()?.release()
        if (name === '..' || name === '.' || name === '') continue
        const directory = way.at(-1) as DirNode
        const node = await directory.lookup(name)
        if (node instanceof DirNode) {
          if (make) this.watcher?.passed(directory, name)
          way.push(node)
          continue
        }
        node?.release()
        if (node instanceof SymlinkNode && (follows?.(directory, name) ?? true)) {
          if (++hops > MAX_SYMLINK_HOPS) throw new CidfsError('ELOOP', 'the symlinks on the way to it form a loop')
          if (node.target.startsWith('/')) for (const left of way.splice(1)) left.release()
          pending.push(...node.target.split('/').reverse())
        } else if (make) way.push(await this.#imply(directory, name, node))
        else return undefined
      }
      return way.pop()
    } finally {
      for (const directory of way) directory.release()
    }
  }

  async #imply(directory: DirNode, name: Name, inTheWay: Node | undefined): Promise<DirNode> {
    if (inTheWay !== undefined && !this.watcher?.isOld(directory, name)) {
      throw new CidfsError('ENOTDIR', `${quotePath([...directory.path.slice(1), name])} is not a directory`)
    }
    const made = await create(directory, name, IMPLIED_DIRECTORY, REPLACE)
    this.impliedDirectories++
    this.watcher?.placed(directory, name, made)
    return made as DirNode
  }
}
