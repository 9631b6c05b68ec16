import { dropPrivileges } from '../attribs/posix-rules.js'
import { CidfsError } from '../errors.js'
import { Codec, codecOf } from '../ipld/cid.js'
import type { FileNode } from '../mfs/file.js'
import { type Content, loadFileBlock } from '../unixfs/file-blocks.js'
import { isLocal, ReadAhead } from '../unixfs/file-reader.js'
import { PAGE_BYTES } from './sizes.js'

/** One call copies at most this, which keeps the calls of a long copy on chunk boundaries. */
const MAX_COPY_BYTES = 2 ** 31
/** How much of a file is searched for missing blocks when it is opened. */
const MAX_SEARCH_BYTES = 64 * 1024 * 1024

/** A file while it is open. All its descriptors share one node, so each sees every write at once. */
export class OpenFile {
  readonly node: FileNode
  readonly isWritable: boolean
  /** Whether the file has not been opened since it came into memory, so that nothing else can be reading it. */
  readonly isFirst: boolean
  /** Whether nothing had been stored of the file when it was opened. */
  readonly #isNew: boolean
  #ahead: ReadAhead | undefined

  constructor(node: FileNode, isWritable: boolean) {
    this.node = node.hold()
    this.isWritable = isWritable
    this.isFirst = !node.wasOpened
    node.wasOpened = true
    this.#isNew = node.size === 0
  }

  /**
   * Whether reads should pass the kernel's cache by. It reads whole pages, so a missing block would take with it the
   * bytes that share a page with its ends. Fetches nothing.
   */
  async needsDirectReads(): Promise<boolean> {
    const content = this.node.sealedContent
    if (this.isWritable || content === undefined || codecOf(content.cid) === Codec.raw) return false
    return this.#hasGapWithinPage(content).catch(() => false)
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

  /** Clears what a change of content must clear, if the file has any. */
  dropPrivileges(setIds: boolean): Promise<void> | undefined {
    if (dropPrivileges(this.node.stored, setIds) === this.node.stored) return undefined
    return this.node.update((stored) => dropPrivileges(stored, setIds))
  }

  /** Fails with ENOTSUP when the blocks cannot be shared, and the caller should copy the bytes. */
  async copyFrom(source: OpenFile, from: number, to: number, length: number): Promise<number> {
    const copied = await this.node.share(to, source.node, from, Math.min(length, MAX_COPY_BYTES))
    if (copied === undefined) throw new CidfsError('ENOTSUP', 'the blocks cannot be shared')
    return copied
  }

  /**
   * At close. A file that was written from empty is stored now, while its writer is busy with the next. Edits of an
   * existing file wait for the commit: storing its last chunk anew after each small append would fill the disk.
   */
  async flush(): Promise<void> {
    if (this.isWritable && this.#isNew && this.node.places.length > 0) await this.node.save()
  }

  close(): void {
    this.node.release()
  }

  async #hasGapWithinPage(content: Content): Promise<boolean> {
    const { dag } = this.node.tree
    if (dag.store.localSize(content.cid) === undefined) return false
    const { ends } = await loadFileBlock(dag, content)
    const isAligned = ends.every((end) => end % PAGE_BYTES === 0 || end === content.size)
    return !isAligned && !(await isLocal(dag, content, 0, MAX_SEARCH_BYTES))
  }
}
