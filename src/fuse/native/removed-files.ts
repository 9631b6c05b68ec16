import type { Name } from '../../unixfs/name.js'
import type { Vfs } from '../../vfs/vfs.js'

const HIDDEN_NAME = /^\.fuse_hidden[0-9a-f]{16}$/
/** libfuse unlinks a hidden name in the same request that closes the file. */
const UNLINK_PATIENCE_MS = 1000

interface Removed {
  /** Both ids are retained. */
  readonly id: number
  readonly parent: number
  /** The name that it had, for as long as the removal may be the first half of a rename. */
  formerName: Name | undefined
}

export const isHiddenName = (name: Name): boolean => HIDDEN_NAME.test(name)

/**
 * libfuse does not unlink a file that is open: it renames it to a hidden name, and unlinks that at the last close.
 * Here the file is unlinked at once and the hidden name exists only in memory, so no listing, CID or commit has it.
 */
export class RemovedFiles {
  readonly #vfs: Vfs
  readonly #byHiddenName = new Map<Name, Removed>()

  constructor(vfs: Vfs) {
    this.#vfs = vfs
  }

  idOf(hiddenName: Name): number | undefined {
    return this.#byHiddenName.get(hiddenName)?.id
  }

  has(id: number): boolean {
    return this.#find((removed) => removed.id === id) !== undefined
  }

  hasAnyIn(directory: number): boolean {
    return this.#find(({ parent }) => parent === directory) !== undefined
  }

  async hide(id: number, parent: number, name: Name, hiddenName: Name): Promise<void> {
    await this.#vfs.unlink(parent, name)
    this.#byHiddenName.set(hiddenName, { id: this.#vfs.retain(id), parent: this.#vfs.retain(parent), formerName: name })
  }

  /** False if the name is not one of these. */
  unlink(hiddenName: Name): boolean {
    const removed = this.#byHiddenName.get(hiddenName)
    if (removed === undefined) return false
    this.#byHiddenName.delete(hiddenName)
    this.#vfs.forget(removed.id, 1)
    this.#vfs.forget(removed.parent, 1)
    return true
  }

  /** Nobody can look a name up between the two halves of a rename, so its removal was an unlink. */
  noteAbsent(name: Name): void {
    for (const removed of this.#byHiddenName.values()) if (removed.formerName === name) removed.formerName = undefined
  }

  /** libfuse hides an open file before it renames another over it. If the rename fails, the file must come back. */
  async undoHiding(parent: number, name: Name): Promise<void> {
    const found = this.#find((removed) => removed.parent === parent && removed.formerName === name)
    if (found !== undefined) await this.#vfs.reinstate(found[1].id, parent, name)
  }

  /** After a file's last close. If libfuse does not unlink it, a program chose the hidden name, and gets it. */
  noteClosed(id: number): void {
    const [hiddenName, removed] = this.#find((candidate) => candidate.id === id) ?? []
    if (hiddenName === undefined || removed === undefined) return
    const keep = async (): Promise<void> => {
      if (this.#byHiddenName.get(hiddenName) !== removed) return
      // This fails only if a command has removed the directory, and with it the file.
      await this.#vfs.reinstate(id, removed.parent, hiddenName).catch(() => {})
      this.unlink(hiddenName)
    }
    setTimeout(keep, UNLINK_PATIENCE_MS).unref()
  }

  #find(matches: (removed: Removed) => boolean): [Name, Removed] | undefined {
    for (const entry of this.#byHiddenName) if (matches(entry[1])) return entry
    return undefined
  }
}
