import { LRUCache } from 'lru-cache'
import { DirNode } from '../mfs/directory.js'
import { Node } from '../mfs/node.js'
import type { Entry } from './arguments.js'
import { type Location, ROOT_ID } from './inode-table.js'
import type { Vfs } from './vfs.js'
import { FixedDirectory } from './virtual.js'

const MAX_REMEMBERED = 100_000
const SEARCH_PAGE = 256
const SEARCH_AGAIN_AFTER_MS = 60_000

/**
 * Finds inodes by id after the kernel has forgotten them, for `open_by_handle_at`. It remembers where those that were
 * forgotten last are. For a handle from an earlier mount, it searches as much of the writable tree as it can remember.
 */
export class FileHandles {
  readonly #vfs: Vfs
  readonly #locations = new LRUCache<number, Location | 'removed'>({ max: MAX_REMEMBERED })
  #search: { readonly done: Promise<void>; readonly at: number } | undefined

  constructor(vfs: Vfs) {
    this.#vfs = vfs
    vfs.table.onForgotten = (id) => this.#note(id)
  }

  /** Counts a lookup, as `Vfs.lookup` does. */
  async find(id: number): Promise<Entry | undefined> {
    if (!this.#vfs.table.has(id) && !this.#locations.has(id)) await this.#searchIfDue()
    return this.#walkTo(id)
  }

  async parentOf(id: number): Promise<Entry | undefined> {
    const [location] = this.#vfs.table.locate(id)
    return id === ROOT_ID ? this.find(id) : location && this.find(location.parent)
  }

  #note(id: number): void {
    const { table } = this.#vfs
    const [location] = table.locate(id)
    const inode = table.get(id)
    // A hard-linked file can have names that are not in memory, which only a search finds.
    if (location === undefined && inode.stat().nlink > 0) this.#locations.delete(id)
    else this.#locations.set(id, location ?? 'removed')
    // The kernel may never have known the directory that holds another name of a hard-linked file.
    if (!(inode instanceof Node)) return
    for (let [below] = inode.places; below && table.idOf(below.directory) === undefined; ) {
      const { ino, places } = below.directory
      ;[below] = places
      if (below)
        this.#locations.set(ino, { parent: table.idOf(below.directory) ?? below.directory.ino, name: below.name })
    }
  }

  async #walkTo(id: number): Promise<Entry | undefined> {
    const vfs = this.#vfs
    const steps = new Map<number, Location>()
    let known = id
    while (!vfs.table.has(known)) {
      const location = this.#locations.get(known)
      // Locations noted at different times can form a circle.
      if (location === undefined || location === 'removed' || steps.has(known)) return undefined
      steps.set(known, location)
      known = location.parent
    }
    let entry: Entry | undefined = { stat: vfs.getattr(known), id: vfs.retain(known) }
    for (const [expected, { parent, name }] of [...steps].reverse()) {
      entry = await vfs.lookup(parent, name).finally(() => vfs.forget(parent, 1))
      if (entry?.id === expected) continue
      if (entry !== undefined) vfs.forget(entry.id, 1)
      return undefined
    }
    return entry
  }

  #searchIfDue(): Promise<void> {
    const at = performance.now()
    if (this.#search === undefined || at - this.#search.at > SEARCH_AGAIN_AFTER_MS) {
      this.#search = { done: this.#searchTree(), at }
    }
    return this.#search.done
  }

  /** Each entry is noted as it is forgotten. */
  async #searchTree(): Promise<void> {
    const vfs = this.#vfs
    const directories = [ROOT_ID]
    let room = MAX_REMEMBERED
    const list = async (id: number): Promise<void> => {
      for (let after: number | undefined = 0; after !== undefined && room > 0; ) {
        let count = 0
        const page = await vfs.readdir(id, after, () => count++ < SEARCH_PAGE)
        for (const { entry } of page) {
          if (entry === undefined) continue
          const inode = vfs.table.get(entry.id)
          if (inode instanceof DirNode && !inode.tree.isReadOnly) directories.push(entry.id)
          vfs.forget(entry.id, 1)
        }
        room -= page.length
        after = page.at(-1)?.position
      }
    }
    const root = vfs.table.get(ROOT_ID)
    if (!(root instanceof FixedDirectory || root instanceof DirNode)) return
    for (const id of directories) {
      if (room <= 0) return
      // A directory that cannot be read hides only what is in it.
      const entry = await this.#walkTo(id).catch(() => undefined)
      if (entry === undefined) continue
      await list(id).catch(() => {})
      vfs.forget(id, 1)
    }
  }
}
