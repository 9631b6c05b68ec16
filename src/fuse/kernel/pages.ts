import { FileNode } from '../../mfs/file.js'
import type { Time } from '../../unixfs/attrs.js'
import type { Vfs } from '../../vfs/vfs.js'
import type { Notices } from './notices.js'

/** What the kernel's cache may hold of a file that we have not been told: dirty pages, and with them its mtime. */
export class KernelPages {
  readonly isWriteback: boolean
  readonly #vfs: Vfs
  readonly #notices: Notices
  /** Without a writeback cache, only a mapping dirties a page, and only one that was read or written before. */
  readonly #cached = new WeakSet<FileNode>()
  /** By id, for files with writes under way: the mtime that they must leave. */
  readonly #writing = new Map<number, { mtime: Time; writes: number }>()

  constructor(vfs: Vfs, notices: Notices, isWriteback: boolean) {
    this.#vfs = vfs
    this.#notices = notices
    this.isWriteback = isWriteback
  }

  noteCached(node: FileNode): void {
    if (!node.tree.isReadOnly) this.#cached.add(node)
  }

  mayBeDirty(node: FileNode): boolean {
    return !node.tree.isReadOnly && (this.isWriteback || this.#cached.has(node))
  }

  /** Has the kernel send every dirty page. */
  async flush(): Promise<void> {
    const { table } = this.#vfs
    for (const inode of [...table.inodes()].reverse()) {
      const id = inode instanceof FileNode && this.mayBeDirty(inode) ? table.idOf(inode) : undefined
      if (id !== undefined) await this.#notices.dropInode(id)
    }
  }

  /**
   * Takes an mtime from SETATTR, and returns whether it needs storing. A writeback cache repeats the old one at each
   * rename and link, and storing that would change the CID of a file that had none.
   */
  noteMtime(id: number, mtime: Time | undefined): boolean {
    if (mtime === undefined || !this.isWriteback) return true
    const writing = this.#writing.get(id)
    if (writing !== undefined) writing.mtime = mtime
    const inode = this.#vfs.table.get(id)
    if (writing !== undefined || !(inode instanceof FileNode)) return true
    const { secs, nsecs } = inode.stat().mtime
    return secs !== mtime.secs || nsecs !== mtime.nsecs
  }

  /** The data is copied before the call returns its promise. */
  write(id: number, node: FileNode, offset: number, data: Buffer): Promise<void> {
    this.noteCached(node)
    return this.isWriteback ? this.#writeKeepingMtime(id, node, offset, data) : node.write(offset, data)
  }

  /** A writeback cache may send the time of a write before its bytes. */
  async #writeKeepingMtime(id: number, node: FileNode, offset: number, data: Buffer): Promise<void> {
    const writing = this.#writing.get(id) ?? { mtime: node.stat().mtime, writes: 0 }
    this.#writing.set(id, writing)
    writing.writes++
    try {
      await node.write(offset, data)
      for (let set: Time | undefined; set !== writing.mtime; ) {
        set = writing.mtime
        await node.setAttributes({ mtime: set })
      }
    } finally {
      if (--writing.writes === 0) this.#writing.delete(id)
    }
  }
}
