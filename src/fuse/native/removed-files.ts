import type { Name } from '../../unixfs/name.js'
import type { Vfs } from '../../vfs/vfs.js'

const HIDDEN_NAME = /^\.fuse_hidden[0-9a-f]{16}$/
/** libfuse unlinks a hidden name in the same request that closes the file. */
const UNLINK_PATIENCE_MS = 1000

interface Removed {
  /** Both ids are retained. */
  readonly id: number
  readonly parent: number
  readonly hiddenName: Name
  readonly formerName: Name
}

/** Sets of removed files by some key, the oldest first. */
class Index<Key> {
  readonly #sets = new Map<Key, Set<Removed>>()

  all(key: Key): Iterable<Removed> {
    return this.#sets.get(key) ?? []
  }

  has(key: Key): boolean {
    return this.#sets.has(key)
  }

  add(key: Key, removed: Removed): void {
    this.#sets.set(key, (this.#sets.get(key) ?? new Set<Removed>()).add(removed))
  }

  delete(key: Key, removed: Removed): void {
    const set = this.#sets.get(key)
    if (set?.delete(removed) && set.size === 0) this.#sets.delete(key)
  }
}

export const isHiddenName = (name: Name): boolean => HIDDEN_NAME.test(name)

/**
 * libfuse does not unlink a file that is open: it renames it to a hidden name, and unlinks that at the last close.
 * Here the file is unlinked at once and the hidden name exists only in memory, so no listing, CID or commit has it.
 */
export class RemovedFiles {
  readonly #vfs: Vfs
  readonly #byHiddenName = new Map<Name, Removed>()
  readonly #byId = new Index<number>()
  readonly #byParent = new Index<number>()
  /** Only for as long as the removal may be the first half of a rename. */
  readonly #byFormerName = new Index<Name>()

  constructor(vfs: Vfs) {
    this.#vfs = vfs
  }

  idOf(hiddenName: Name): number | undefined {
    return this.#byHiddenName.get(hiddenName)?.id
  }

  has(id: number): boolean {
    return this.#byId.has(id)
  }

  hasAnyIn(directory: number): boolean {
    return this.#byParent.has(directory)
  }

  async hide(id: number, parent: number, name: Name, hiddenName: Name): Promise<void> {
    await this.#vfs.unlink(parent, name)
    const removed = { id: this.#vfs.retain(id), parent: this.#vfs.retain(parent), hiddenName, formerName: name }
    this.#byHiddenName.set(hiddenName, removed)
    this.#byId.add(id, removed)
    this.#byParent.add(parent, removed)
    this.#byFormerName.add(name, removed)
  }

  /** False if the name is not one of these. */
  unlink(hiddenName: Name): boolean {
    const removed = this.#byHiddenName.get(hiddenName)
    if (removed === undefined) return false
    this.#byHiddenName.delete(hiddenName)
    this.#byId.delete(removed.id, removed)
    this.#byParent.delete(removed.parent, removed)
    this.#byFormerName.delete(removed.formerName, removed)
    this.#vfs.forget(removed.id, 1)
    this.#vfs.forget(removed.parent, 1)
    return true
  }

  /** Nobody can look a name up between the two halves of a rename, so its removal was an unlink. */
  noteAbsent(name: Name): void {
    for (const removed of this.#byFormerName.all(name)) this.#byFormerName.delete(name, removed)
  }

  /** libfuse hides an open file before it renames another over it. If the rename fails, the file must come back. */
  async undoHiding(parent: number, name: Name): Promise<void> {
    const found = [...this.#byFormerName.all(name)].find((removed) => removed.parent === parent)
    if (found !== undefined) await this.#vfs.reinstate(found.id, parent, name)
  }

  /** After a file's last close. If libfuse does not unlink it, a program chose the hidden name, and gets it. */
  noteClosed(id: number): void {
    const [removed] = this.#byId.all(id)
    if (removed === undefined) return
    const { hiddenName } = removed
    const keep = async (): Promise<void> => {
      if (this.#byHiddenName.get(hiddenName) !== removed) return
      // This fails only if a command has removed the directory, and with it the file.
      await this.#vfs.reinstate(id, removed.parent, hiddenName).catch(() => {})
      this.unlink(hiddenName)
    }
    setTimeout(keep, UNLINK_PATIENCE_MS).unref()
  }
}
