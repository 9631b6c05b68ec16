import { changeXattr } from '../attribs/posix-rules.js'
import { specialTypeOf } from '../attribs/schema.js'
import { MAX_XATTR_VALUE_BYTES, MIME_TYPE_XATTR } from '../attribs/xattrs.js'
import type { FileLayout } from '../config/settings.js'
import { CidfsError } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import type { Ref } from '../ipld/dag-pb.js'
import type { Loan } from '../ipld/loan.js'
import { isDiskFull } from '../repo/space.js'
import type { StoredAttrs } from '../unixfs/attrs.js'
import { MAX_FILE_BYTES } from '../unixfs/block.js'
import type { Content } from '../unixfs/file-blocks.js'
import { isRegularAt, isSameLayout, layoutOf } from '../unixfs/file-layout.js'
import { isLocal, type ReadAhead, streamRange } from '../unixfs/file-reader.js'
import { writeContent } from '../unixfs/file-writer.js'
import type { Sought } from '../unixfs/holes.js'
import { putFile, type StoredFile } from '../unixfs/node.js'
import type { Draft } from './draft.js'
import { loadEdge } from './edge-checks.js'
import type { Weight } from './edit-cost.js'
import { FileBody } from './file-body.js'
import { Node } from './node.js'
import type { Tree } from './tree.js'

/** Up to this size, a file in another layout is stored afresh when edited or copied, and gets the profile's CID. */
const RELAYOUT_BYTES = 16 * 1024 * 1024

interface LayoutOptions {
  readonly cutTo?: number
  readonly isIrregular?: boolean
  /** The caller is tracked work, which a collection waits for, so it must not wait for one. */
  readonly isTracked?: boolean
  /** Cut it in the layout that it has, if there is no room for another. */
  readonly mayKeep?: boolean
}

/** A regular file, device, FIFO or socket: the calls on it, and what each has to wait for. */
export class FileNode extends Node {
  readonly storedType = 'file'
  readonly body: FileBody
  /** The type in an old Metadata wrapper. A rewrite moves it into an extended attribute. */
  wrapperType: string | undefined
  #settling: Promise<unknown> | undefined

  /** From a stored file, or new with content that follows the tree's profile. */
  constructor(tree: Tree, ino: number, from: StoredFile | { attrs: StoredAttrs; content: Content | undefined }) {
    const file = 'cid' in from ? from : undefined
    super(tree, ino, from.attrs, file && { cid: file.cid, tsize: file.tsize })
    this.body = new FileBody(this, from.content, file?.isBare ?? true, file ? undefined : tree.profile)
    this.wrapperType = file?.wrapperType
  }

  get size(): number {
    return this.isSpecial ? 0 : this.body.size
  }

  get isSpecial(): boolean {
    return specialTypeOf(this.stored) !== undefined
  }

  /** The content as last folded, without storing anything. */
  get sealedContent(): Content | undefined {
    return this.body.content
  }

  override get parts(): Cid[] {
    return [...super.parts, ...this.body.parts]
  }

  protected override get dataBytes(): number {
    return this.isSpecial ? 0 : this.body.dataBytes
  }

  /** lseek's SEEK_DATA and SEEK_HOLE. The end of the file counts as a hole. ENXIO if there is no such place. */
  async seek(offset: number, sought: Sought): Promise<number> {
    const { size } = this
    if (offset < 0 || offset >= size) throw new CidfsError('ENXIO', 'the offset is not within the file')
    const found = await this.body.seek(offset, sought)
    if (sought === 'hole') return Math.min(found ?? size, size)
    if (found === undefined) throw new CidfsError('ENXIO', 'there is no data after the offset')
    return found
  }

  /** The range as it is at the call, cut at the end of the file. The caller must not change the buffers. */
  read(offset: number, length: number, ahead?: ReadAhead, loan?: Loan): Promise<Buffer[]> {
    return this.isSpecial ? Promise.resolve([]) : this.body.read(offset, length, ahead, loan)
  }

  /** The data is copied before the call returns its promise. */
  async write(offset: number, data: Buffer): Promise<void> {
    if (data.length === 0) return
    const { body, tree } = this
    const end = offset + data.length
    if (body.draft?.wouldPileUp(offset, end)) {
      throw new CidfsError('EIO', 'too many edits of this file wait for damage in it to be mended; run `cidfs fsck`')
    }
    const blocker = (): Promise<unknown> | undefined =>
      this.#contentBlocker(offset, end) ??
      body.draft?.backlog ??
      tree.pressure() ??
      tree.room(body.costOf(offset, end) + data.length)
    let bytes = data
    for (let wait = blocker(); wait; wait = blocker()) {
      if (bytes === data) bytes = Buffer.from(data)
      await wait
    }
    this.#edit().write(offset, bytes)
  }

  async truncate(size: number): Promise<void> {
    const { body, tree } = this
    while (size > 0 && size < this.size && size <= RELAYOUT_BYTES && body.layout !== tree.profile) {
      for (let wait = this.blocker(); wait; wait = this.blocker()) await wait
      if (await this.#settleLayout({ cutTo: size })) return
      // There was no room to store it afresh.
      if (body.layout !== undefined && tree.keeper?.space.tryClaim(size) === false) break
    }
    // Cutting a file short has to work on a full disk.
    const weight = (): Weight => ({
      storedBytes: size < this.size ? body.costOfCut(size) : 0,
      freedBytes: Math.min(this.size - size, body.dataBytes),
    })
    const blocker = (): Promise<unknown> | undefined =>
      this.#contentBlocker(size, size) ??
      (size > this.size ? tree.room(body.costOf(size - 1, size)) : tree.roomToCommit([this], weight()))
    for (let wait = blocker(); wait; wait = blocker()) await wait
    if (size === 0) this.#replace(undefined, tree.profile)
    else {
      if (size < this.size) tree.keeper?.recorder.removed(this.size - size)
      if (size < this.size) body.chargeCut(size)
      this.#edit().truncate(size)
    }
  }

  /** Turns a range into zeros. With `grow`, the file comes to reach at least its end. */
  async allocate(from: number, to: number, { zero, grow }: { zero: boolean; grow: boolean }): Promise<void> {
    const blocker = (): Promise<unknown> | undefined =>
      this.#contentBlocker(from, to) ?? this.tree.pressure() ?? this.tree.room(this.body.costOf(from, to))
    for (let wait = blocker(); wait; wait = blocker()) await wait
    if (zero) this.tree.keeper?.recorder.removed(Math.max(0, Math.min(to, this.size) - from))
    if (zero) this.#edit().zero(from, to)
    if (grow && to > this.size) this.#edit().truncate(to)
  }

  /**
   * Copies a range of another file by sharing its blocks, and returns how many bytes that was. Returns undefined if
   * the bytes have to be copied instead: the blocks do not line up, or are not sure to stay on this machine.
   */
  share(start: number, from: FileNode, offset: number, wanted: number): Promise<number | undefined> {
    const { body, tree } = this
    const sharing = tree.track(async () => {
      const { dag, profile, isCollecting } = tree
      if (offset >= from.size) return 0
      if (isCollecting || from.body.draft?.stuck) return undefined
      // Damage elsewhere in it must not keep this range from being copied.
      const source = await from.contentRoot().catch(() => undefined)
      if (source === undefined) return undefined
      const length = Math.min(wanted, source.size - offset)
      if (length <= 0) return 0
      const isHere = (): Promise<boolean> => isLocal(dag, source, offset, offset + length)
      if (!(await (tree.keeper?.areDurablyHere(isHere) ?? isHere()))) return undefined
      const layout = await layoutOf(dag, source, profile)
      const end = start + length
      const wasEmpty = this.size === 0
      const isWhole = start === 0 && length === source.size
      const keepsLayout = layout === profile || length > RELAYOUT_BYTES
      const linesUp =
        layout !== undefined &&
        (start - offset) % layout.chunkSize === 0 &&
        (await isRegularAt(dag, layout, source, offset, offset + length))
      if (linesUp && !(isWhole && wasEmpty && keepsLayout)) {
        for (const edge of [offset, offset + length]) await loadEdge(dag, layout, source, edge)
      }
      const blocker = (): Promise<unknown> | undefined => this.#contentBlocker(start, end, { isTracked: true })
      for (let wait = blocker(); wait; wait = blocker()) await wait

      if (wasEmpty !== (this.size === 0)) return undefined
      if (wasEmpty && start === 0 && keepsLayout) {
        if (isWhole) {
          this.#replace(source, layout)
          return length
        }
        if (linesUp) this.#replace(undefined, layout)
      }
      if (!linesUp || !body.layout || !isSameLayout(layout, body.layout)) return undefined
      body.distrust(source)
      tree.claim(body.costOf(start, end))
      this.#edit().put({ start, length, order: 0, source, offset })
      return length
    })
    // A write can wait for a collection, which this cannot.
    return sharing.catch((error) => (isDiskFull(error) ? undefined : Promise.reject(error)))
  }

  /** fsync. A file that is synced is likely to be edited again. */
  async sync(): Promise<void> {
    this.body.isFresh = false
    await this.tree.keeper?.sync()
  }

  /** Stores all edits to the content. Others wait only while those made during the first fold are stored. */
  async seal(): Promise<void> {
    if (this.body.draft) await this.body.fold()
    if (this.body.draft) await this.withoutEdits(() => this.#foldAll())
  }

  /** The root of the file's bytes, unsaved writes included. `freedBytes` is what the edit that needs it lets go of. */
  async contentRoot(freedBytes = 0): Promise<Content> {
    await this.seal()
    const bytes = this.body.isBare ? 0 : await this.body.loadRoot()
    if (bytes > 0 && !(freedBytes > bytes && this.tree.keeper?.space.canSave(bytes, freedBytes))) this.tree.claim(bytes)
    return this.body.root()
  }

  /** Stores the node with its content as last folded, and leaves it unsaved. */
  async storeAsFolded(): Promise<Ref> {
    const { body, tree } = this
    const content = body.content?.size ? (body.isBare ? body.content : await body.root()) : undefined
    return putFile(tree.dag, tree.profile, content, this.stored)
  }

  override async currentRef(): Promise<Ref> {
    await this.seal()
    return this.save()
  }

  override markDirty(): void {
    const type = this.wrapperType
    this.wrapperType = undefined
    if (type && type.length <= MAX_XATTR_VALUE_BYTES && !this.stored.posix?.xattrs?.has(MIME_TYPE_XATTR)) {
      this.stored = changeXattr({ ...this.tree.lens, schema: 'common' }, 'file', this.stored, MIME_TYPE_XATTR, type)
    }
    super.markDirty()
  }

  protected override async prepareEdits(): Promise<void> {
    await super.prepareEdits()
    // Attributes beside the data are split off when the file is stored.
    if (!this.body.isBare) await this.body.loadRoot()
  }

  protected async encode(): Promise<Ref> {
    if (this.body.draft) await this.#foldAll()
    return this.storeAsFolded()
  }

  protected override discard(): void {
    super.discard()
    this.body.closeDraft()
  }

  async #foldAll(): Promise<void> {
    while (this.body.draft) await this.body.fold()
  }

  #replace(content: Content | undefined, layout: FileLayout | undefined): void {
    const recorder = this.tree.keeper?.recorder
    if (this.size > 0) recorder?.removed(this.size)
    this.body.replace(content, layout)
    this.body.isUnlogged = true
    this.touch()
    if (content) recorder?.folded()
  }

  #edit(): Draft {
    const draft = this.body.openDraft()
    this.body.editedAt = performance.now()
    this.touch()
    return draft
  }

  /** What an edit of a range has to wait for. Emptying the file needs none of its content. */
  #contentBlocker(from: number, to: number, options: LayoutOptions = {}): Promise<unknown> | undefined {
    if (to > MAX_FILE_BYTES) throw new CidfsError('EFBIG', 'a file cannot be larger than 1 PiB')
    if (this.isSpecial) throw new CidfsError('EPERM', 'this file stands for a device, FIFO or socket')
    const wait = this.blocker()
    if (wait || to === 0) return wait
    if (this.body.layout === undefined) return this.#settleOnce(options)
    return this.#check(this.body.layout, from, options) ?? this.#check(this.body.layout, to, options)
  }

  /** Edits that come together share it, since it may store the whole file afresh. They look again afterwards. */
  #settleOnce(options: LayoutOptions): Promise<unknown> {
    if (options.isTracked) return this.#settleLayout(options)
    this.#settling ??= this.#settleLayout(options).finally(() => {
      this.#settling = undefined
    })
    return this.#settling
  }

  /** `learnLayout`, and on a full disk again after a collection, which would wait for tracked work. */
  async #settleLayout(options: LayoutOptions): Promise<boolean> {
    const { tree } = this
    try {
      return await tree.track(() => this.#learnLayout(options))
    } catch (error) {
      if (!isDiskFull(error) || options.isTracked) throw error
      await tree.keeper?.space.makeRoom?.(options.cutTo ?? this.size)
      return tree.track(() => this.#learnLayout({ ...options, mayKeep: true }))
    }
  }

  /**
   * Finds the layout that edits will follow, and stores the content afresh if that is not the one it has. With
   * `cutTo`, only so much is stored, which truncates the file. Returns whether it stored. If another edit comes
   * between, it changes nothing.
   */
  async #learnLayout({ cutTo, isIrregular, mayKeep }: LayoutOptions): Promise<boolean> {
    const { dag, profile } = this.tree
    await this.seal()
    const original = this.body.content
    let content = original?.size ? await this.contentRoot(original.size - (cutTo ?? original.size)) : undefined
    const size = Math.min(content?.size ?? 0, cutTo ?? Infinity)
    const layout = content ? (isIrregular ? undefined : await layoutOf(dag, content, profile)) : profile
    const lacksRoom = mayKeep && cutTo !== undefined && this.tree.keeper?.space.tryClaim(size) === false
    const isKept = layout === profile || (layout !== undefined && (size > RELAYOUT_BYTES || lacksRoom))
    if (content && !isKept) {
      this.tree.claim(size)
      content = await writeContent(dag, profile, streamRange(dag, content, 0, size))
    }
    for (let wait = this.blocker(); wait; wait = this.blocker()) await wait
    if (this.body.content !== original || this.body.draft) return false
    // Only a node that is to be saved keeps new blocks from being collected.
    if (!isKept || !this.body.isBare) {
      this.body.isUnlogged = true
      this.markDirty()
    }
    if (!isKept && cutTo !== undefined) {
      this.tree.keeper?.recorder.removed(this.size - size)
      this.touch()
    }
    this.body.replace(content, isKept ? layout : profile)
    return !isKept
  }

  #check(layout: FileLayout, edge: number, options: LayoutOptions): Promise<unknown> | undefined {
    return this.body
      .checkEdge(layout, edge)
      ?.then((isRegular) => isRegular || this.#settleOnce({ ...options, isIrregular: true }))
  }
}
