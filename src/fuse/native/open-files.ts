import { LRUCache } from 'lru-cache'
import type { Tree } from '../../mfs/tree.js'
import { takePrivileges } from '../../vfs/privileges.js'
import type { Vfs } from '../../vfs/vfs.js'
import type { Path, Paths } from './paths.js'
import type { Platform } from './platform.js'

const MAX_CACHED_FILES = 50_000

export interface Opened {
  readonly handle: number
  /** Whether the pages that the kernel has cached under this name are still the file's. */
  readonly keepCache: boolean
  /** Whether reads are to go past the kernel's cache. */
  readonly isDirect: boolean
}

/** The calls on open files. libfuse gives each name an inode of its own, so hard links need care here. */
export class OpenFiles {
  readonly #vfs: Vfs
  readonly #paths: Paths
  readonly #platform: Platform
  /** The inode of each handle, retained. */
  readonly #ids = new Map<number, number>()
  /** How many handles each inode has. */
  readonly #counts = new Map<number, number>()
  /** By inode number: the one name through which all of a file's changes have passed since it was last opened. */
  readonly #cachedAt = new LRUCache<number, string>({ max: MAX_CACHED_FILES })
  readonly #treeNumbers = new WeakMap<Tree, number>()
  #lastTreeNumber = 0
  #appending: Promise<unknown> = Promise.resolve()

  constructor(vfs: Vfs, paths: Paths, platform: Platform) {
    this.#vfs = vfs
    this.#paths = paths
    this.#platform = platform
  }

  async open(id: number, path: Path, flags: number): Promise<Opened> {
    const handle = this.#vfs.open(id, (flags & this.#platform.open.write) !== 0)
    this.#ids.set(handle, this.#vfs.retain(id))
    this.#counts.set(id, (this.#counts.get(id) ?? 0) + 1)
    const { ino, tree, saved } = this.#vfs.file(handle).node
    // A key's tree can be swapped for another, which has the same paths and inode numbers.
    if (!this.#treeNumbers.has(tree)) this.#treeNumbers.set(tree, ++this.#lastTreeNumber)
    const source = `${(tree.isReadOnly && saved?.cid) || this.#treeNumbers.get(tree)} ${path}`
    const keepCache = this.#cachedAt.get(ino) === source
    if (!this.#hasOtherNames(handle)) this.#cachedAt.set(ino, source)
    return { handle, keepCache, isDirect: await this.#vfs.file(handle).needsDirectReads() }
  }

  /** With an inode number, that file can now change behind its cached pages. Without one, any may have. */
  distrustCache(ino?: number): void {
    if (ino === undefined) this.#cachedAt.clear()
    else this.#cachedAt.delete(ino)
  }

  idOf(handle: number): number {
    this.#vfs.file(handle)
    return this.#ids.get(handle) as number
  }

  isOpen(id: number): boolean {
    return this.#counts.has(id)
  }

  /** Fills `into`, and returns how much of it the file had. */
  async read(handle: number, into: Buffer, offset: number): Promise<number> {
    let filled = 0
    for (const part of await this.#vfs.file(handle).read(offset, into.length)) filled += part.copy(into, filled)
    return filled
  }

  /** `data` must stay valid until the promise settles. `flags` are the descriptor's at this write. */
  async write(handle: number, data: Buffer, offset: number, flags: number, isRoot: boolean): Promise<number> {
    const file = this.#vfs.file(handle)
    // The kernel clears the privileges that it can see. These are the ones that the schema hides from it.
    const dropping = takePrivileges(file.node, { dropSetIds: !isRoot && this.#vfs.schema === 'minimal' })
    if (dropping) await dropping
    if (flags & this.#platform.open.append && this.#hasOtherNames(handle)) {
      // The kernel's offset is the end as it knows it, and would overwrite what was appended through another name.
      const appending = this.#appending.then(() => file.write(file.node.size, data))
      this.#appending = appending.catch(() => {})
      await appending
    } else await file.write(offset, data)
    return data.length
  }

  flush(handle: number): Promise<void> {
    return this.#vfs.file(handle).flush()
  }

  fsync(handle: number): Promise<void> {
    return this.#vfs.fsync(this.idOf(handle))
  }

  release(handle: number): void {
    const id = this.idOf(handle)
    this.#vfs.release(handle)
    this.#ids.delete(handle)
    const others = (this.#counts.get(id) ?? 1) - 1
    if (others === 0) this.#counts.delete(id)
    else this.#counts.set(id, others)
    if (this.#paths.removed.has(id) && !this.isOpen(id)) this.#paths.removed.noteClosed(id)
    this.#vfs.forget(id, 1)
  }

  #hasOtherNames(handle: number): boolean {
    const { node } = this.#vfs.file(handle)
    if (node.tree.isReadOnly) return false
    return (node.group?.names.size ?? 0) > 1 || this.#paths.removed.has(this.idOf(handle))
  }
}
