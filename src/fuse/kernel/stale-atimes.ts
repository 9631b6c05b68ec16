import type { DirNode } from '../../mfs/directory.js'
import type { FileNode } from '../../mfs/file.js'
import type { InodeTable } from '../../vfs/inode-table.js'
import type { Notices } from './notices.js'

/** Listing a directory again takes about this many requests. */
const FEWEST_FILES = 4

/**
 * After a READ the kernel doubts the file's atime, even under `noatime`, and the next `stat` costs a GETATTR. Only a
 * listing can answer that for many files at once. So when most of a directory has been read, the kernel's copy of its
 * listing is dropped, and a second `grep -r` asks a few requests a directory instead of one a file.
 */
export class StaleAtimes {
  readonly #table: InodeTable
  readonly #notices: Notices
  /** How many of its files have been read since its listing was last dropped. */
  readonly #counts = new WeakMap<DirNode, number>()

  constructor(table: InodeTable, notices: Notices) {
    this.#table = table
    this.#notices = notices
  }

  noteRead(file: FileNode): void {
    const directory = file.places[0]?.directory
    if (directory === undefined) return
    const count = (this.#counts.get(directory) ?? 0) + 1
    const isMost = count >= FEWEST_FILES && count * 2 > directory.children.size
    this.#counts.set(directory, isMost ? 0 : count)
    const id = isMost ? this.#table.idOf(directory) : undefined
    if (id !== undefined) void this.#notices.dropInode(id)
  }
}
