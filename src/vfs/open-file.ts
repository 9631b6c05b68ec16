import type { FileNode } from '../mfs/file.js'
import { ReadAhead } from '../unixfs/file-reader.js'
import { hasGapWithinPage } from './gaps.js'

/** A file while it is open, for a driver that is told of opens. All its descriptors share one node. */
export class OpenFile {
  readonly node: FileNode
  readonly isWritable: boolean
  /** Whether nothing had been stored of the file when it was opened. */
  readonly #isNew: boolean
  #ahead: ReadAhead | undefined

  constructor(node: FileNode, isWritable: boolean) {
    this.node = node.hold()
    this.isWritable = isWritable
    this.#isNew = node.size === 0
  }

  async needsDirectReads(): Promise<boolean> {
    return !this.isWritable && hasGapWithinPage(this.node)
  }

  /** Short only at the end of the file. The caller must not change the buffers. */
  read(offset: number, length: number): Promise<Buffer[]> {
    this.#ahead ??= new ReadAhead(this.node.tree.dag)
    return this.node.read(offset, length, this.#ahead)
  }

  /** The data is copied before the call returns its promise. */
  write(offset: number, data: Buffer): Promise<void> {
    return this.node.write(offset, data)
  }

  /**
   * At close. A file that was written from empty is stored now, while its writer is busy with the next. Edits of an
   * existing file wait for the commit: storing its last chunk anew after each small append would fill the disk.
   */
  async flush(): Promise<void> {
    if (this.isWritable && this.#isNew && this.node.linkCount > 0) await this.node.save()
  }

  close(): void {
    this.node.release()
  }
}
