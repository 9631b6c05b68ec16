import { changeXattr } from '../attribs/posix-rules.js'
import { specialTypeOf } from '../attribs/schema.js'
import { MAX_XATTR_VALUE_BYTES, MIME_TYPE_XATTR } from '../attribs/xattrs.js'
import type { FileLayout } from '../config/settings.js'
import { CidfsError } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import type { Ref } from '../ipld/dag-pb.js'
import { NO_ATTRS, type StoredAttrs } from '../unixfs/attrs.js'
import { MAX_FILE_BYTES } from '../unixfs/block.js'
import type { Content } from '../unixfs/file-blocks.js'
import { isRegularAt, isSameLayout, layoutOf } from '../unixfs/file-layout.js'
import { isLocal, type ReadAhead, readRange, streamRange } from '../unixfs/file-reader.js'
import { writeContent } from '../unixfs/file-writer.js'
import type { Sought } from '../unixfs/holes.js'
import { contentRootOf, putFile, type StoredFile } from '../unixfs/node.js'
import { Draft, type Edits } from './draft.js'
import { EdgeChecks, loadEdge } from './edge-checks.js'
import { Node } from './node.js'
import type { JournalPiece } from './pieces.js'
import type { Tree } from './tree.js'

/** Up to this size, a file in another layout is stored afresh when edited or copied, and gets the profile's CID. */
const RELAYOUT_BYTES = 16 * 1024 * 1024

/** A commit folds a draft that stores no more than so many chunks, and leaves any other to the journal. */
const CHEAP_FOLD_CHUNKS = { new: 4, edited: 1 / 32 }

/** For a journal. With `base`, the edits are made to that, and otherwise to what the journal has already. */
export interface ContentChange extends Edits {
  readonly base?: { readonly content?: Content | undefined; readonly isBare: boolean } | undefined
  readonly layout: FileLayout | undefined
  /** The draft that the edits are of. */
  readonly of?: object
}

/** A regular file, device, FIFO or socket. */
export class FileNode extends Node {
  readonly storedType = 'file'
  /** The type in an old Metadata wrapper. A rewrite moves it into an extended attribute. */
  wrapperType: string | undefined
  /** Whether its draft began from nothing, and has been neither folded nor synced: most likely it is written once. */
  isFresh = false
  editedAt = 0
  /** Whether the journal has to be told of its whole content, and not only of the edits. */
  isUnlogged = false
  /** The content as last sealed. Undefined if it is empty and was never stored. */
  #content: Content | undefined
  #isBare: boolean
  /** The layout that `#content` follows, once an edit has needed to know. */
  #layout: FileLayout | undefined
  #draft: Draft | undefined
  #folding: Promise<void> | undefined
  #asLeft: { readonly left: object; readonly ref: Promise<Ref> } | undefined
  #edges: EdgeChecks | undefined
  #counted: { readonly content: Content; readonly holeBytes: number } | undefined

  /** From a stored file, or new with content that follows the tree's profile. */
  constructor(tree: Tree, ino: number, from: StoredFile | { attrs: StoredAttrs; content: Content | undefined }) {
    const file = 'cid' in from ? from : undefined
    super(tree, ino, from.attrs, file && { cid: file.cid, tsize: file.tsize })
    this.#content = from.content
    this.#isBare = file?.isBare ?? true
    this.#layout = file ? undefined : tree.profile
    this.wrapperType = file?.wrapperType
  }

  get size(): number {
    return this.#draft?.size ?? (this.isSpecial ? 0 : (this.#content?.size ?? 0))
  }

  get isSpecial(): boolean {
    return specialTypeOf(this.stored) !== undefined
  }

  get isBusy(): boolean {
    return (
      (this.#draft?.foldBytes ?? 0) >
      CHEAP_FOLD_CHUNKS[this.#content?.size ? 'edited' : 'new'] * this.tree.profile.chunkSize
    )
  }

  get isJournalled(): boolean {
    return this.#draft?.hasJournalPieces === true
  }

  override get parts(): Cid[] {
    return [this.saved, this.#content, ...(this.#draft?.sources ?? [])].flatMap((ref) => ref?.cid ?? [])
  }

  protected override get dataBytes(): number {
    const content = this.#content
    if (this.#draft) return this.#draft.dataBytes(this.tree.holes)
    if (content === undefined || this.size === 0) return 0
    const holeBytes =
      this.#counted?.content === content ? this.#counted.holeBytes : this.tree.holes.count(content, 0, content.size)
    if (content.size > this.tree.profile.chunkSize) this.#counted = { content, holeBytes }
    return content.size - holeBytes
  }

  /** lseek's SEEK_DATA and SEEK_HOLE. The end of the file counts as a hole. ENXIO if there is no such place. */
  async seek(offset: number, sought: Sought): Promise<number> {
    const { size, tree } = this
    if (offset < 0 || offset >= size) throw new CidfsError('ENXIO', 'the offset is not within the file')
    const found = await (this.#draft?.seek(tree.holes, offset, sought) ??
      tree.holes.find(this.#content as Content, offset, size, sought))
    if (sought === 'hole') return Math.min(found ?? size, size)
    if (found === undefined) throw new CidfsError('ENXIO', 'there is no data after the offset')
    return found
  }

  /** The range as it is at the call, cut at the end of the file. The caller must not change the buffers. */
  async read(offset: number, length: number, ahead?: ReadAhead): Promise<Buffer[]> {
    if (this.#draft) return this.#draft.read(offset, length)
    if (this.#content === undefined || this.size === 0) return []
    const parts = readRange(this.tree.dag, this.#content, offset, length)
    if (length < this.size) ahead?.note(this.#content, offset, length)
    return parts
  }

  /** The data is copied before the call returns its promise. */
  async write(offset: number, data: Buffer): Promise<void> {
    if (data.length === 0) return
    const end = offset + data.length
    const blocker = (): Promise<unknown> | undefined =>
      this.#contentBlocker(offset, end) ??
      this.#draft?.backlog ??
      this.tree.pressure() ??
      this.tree.room(this.#costOf(offset, end) + data.length)
    let bytes = data
    for (let wait = blocker(); wait; wait = blocker()) {
      if (bytes === data) bytes = Buffer.from(data)
      await wait
    }
    this.#edit().write(offset, bytes)
  }

  async truncate(size: number): Promise<void> {
    while (size > 0 && size < this.size && size <= RELAYOUT_BYTES && this.#layout !== this.tree.profile) {
      for (let wait = this.blocker(); wait; wait = this.blocker()) await wait
      if (await this.tree.track(() => this.#learnLayout({ cutTo: size }))) return
    }
    // Cutting a file short has to work on a full disk.
    const blocker = (): Promise<unknown> | undefined =>
      this.#contentBlocker(size, size) ?? (size > this.size ? this.tree.room(this.#costOf(size - 1, size)) : undefined)
    for (let wait = blocker(); wait; wait = blocker()) await wait
    if (size === 0) this.#replace(undefined, this.tree.profile)
    else this.#edit().truncate(size)
  }

  /** Turns a range into zeros. With `grow`, the file comes to reach at least its end. */
  async allocate(from: number, to: number, { zero, grow }: { zero: boolean; grow: boolean }): Promise<void> {
    const blocker = (): Promise<unknown> | undefined =>
      this.#contentBlocker(from, to) ?? this.tree.room(this.#costOf(from, to))
    for (let wait = blocker(); wait; wait = blocker()) await wait
    if (zero) this.#edit().zero(from, to)
    if (grow && to > this.size) this.#edit().truncate(to)
  }

  /**
   * Copies a range of another file by sharing its blocks, and returns how many bytes that was. Returns undefined if
   * the bytes have to be copied instead: the blocks do not line up, or are not sure to stay on this machine.
   */
  share(start: number, from: FileNode, offset: number, wanted: number): Promise<number | undefined> {
    return this.tree.track(async () => {
      const { dag, profile, isCollecting } = this.tree
      if (offset >= from.size) return 0
      if (isCollecting) return undefined
      const source = await from.contentRoot()
      const length = Math.min(wanted, source.size - offset)
      if (length <= 0) return 0
      const isHere = (): Promise<boolean> => isLocal(dag, source, offset, offset + length)
      if (!(await (this.tree.keeper?.areDurablyHere(isHere) ?? isHere()))) return undefined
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
      for (let wait = this.#contentBlocker(start, end); wait; wait = this.#contentBlocker(start, end)) await wait

      if (wasEmpty !== (this.size === 0)) return undefined
      if (wasEmpty && start === 0 && keepsLayout) {
        if (isWhole) {
          this.#replace(source, layout)
          return length
        }
        if (linesUp) this.#replace(undefined, layout)
      }
      if (!linesUp || !this.#layout || !isSameLayout(layout, this.#layout)) return undefined
      this.#edges ??= new EdgeChecks()
      this.#edges.distrust(source)
      this.tree.claim(this.#costOf(start, end))
      this.#edit().put({ start, length, order: 0, source, offset })
      return length
    })
  }

  /** Stores the edits that it has now, or waits for a fold that is under way. Edits go on meanwhile. */
  fold(): Promise<void> {
    this.#folding ??= this.tree
      .track(() => this.#fold())
      .finally(() => {
        this.#folding = undefined
      })
    return this.#folding
  }

  /** Stores all edits to the content. Others wait only while those made during the first fold are stored. */
  async seal(): Promise<void> {
    if (this.#draft) await this.fold()
    if (this.#draft) await this.withoutEdits(() => this.#seal())
  }

  /** fsync. A file that is synced is likely to be edited again. */
  async sync(): Promise<void> {
    this.isFresh = false
    await this.tree.keeper?.sync()
  }

  /** The node with its content as last folded. All names in one commit get the same. */
  storeAsLeft(left: object | undefined): Promise<Ref> {
    if (this.#asLeft?.left !== left) this.#asLeft = left && { left, ref: this.#store() }
    return this.#asLeft?.ref ?? this.#store()
  }

  /** What has happened to the content since the last call. */
  takeChange(isWhole: boolean): ContentChange | undefined {
    const isAll = isWhole || this.isUnlogged || this.#draft?.hasFoldedUnlogged === true
    const layout = this.#layout
    this.isUnlogged = false
    this.#asLeft = undefined
    if (this.#draft) {
      const edits = this.#draft.takeEdits(isAll)
      return edits && { ...edits, of: this.#draft, layout, base: isAll ? { isBare: true } : undefined }
    }
    const base = { content: this.#content, isBare: this.#isBare }
    return isAll ? { base, layout, size: this.#content?.size ?? 0, cuts: [], pieces: [] } : undefined
  }

  /** Repeats a change. Nothing may block edits. */
  applyChange({ base, layout, size, cuts, pieces }: ContentChange): void {
    const { profile } = this.tree
    if (base) {
      this.#closeDraft()
      this.#content = base.content
      this.#isBare = base.isBare
    }
    this.#layout = layout && isSameLayout(layout, profile) ? profile : layout
    this.markDirty()
    if (cuts.length + pieces.length === 0 && size === (this.#draft?.size ?? this.#content?.size ?? 0)) return
    const draft = this.#openDraft()
    this.isFresh = false
    for (const { from, to } of cuts) draft.zero(from, to)
    for (const piece of pieces) draft.put(piece)
    draft.truncate(size)
  }

  rehome(logged: JournalPiece, draft: object | undefined): void {
    if (draft === this.#draft) this.#draft?.rehome(logged)
  }

  /** For a tree that is being closed, whose journal has them. */
  dropEdits(): void {
    this.#draft?.close()
  }

  /** The root of the file's bytes, unsaved writes included. */
  async contentRoot(): Promise<Content> {
    await this.seal()
    const { dag, profile } = this.tree
    if (this.#content) return contentRootOf(dag, profile, { content: this.#content, isBare: this.#isBare })
    return { ...(await putFile(dag, profile, undefined, NO_ATTRS)), size: 0 }
  }

  /** The content as last sealed, without storing anything. */
  get sealedContent(): Content | undefined {
    return this.#content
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
    // Attributes beside the data are split off when the file is stored, and that block could be too large.
    if (!this.#isBare && this.#content?.size) await this.contentRoot()
  }

  protected async encode(): Promise<Ref> {
    if (this.#draft) await this.#seal()
    return this.#store()
  }

  async #store(): Promise<Ref> {
    const { dag, profile } = this.tree
    let content = this.#content?.size ? this.#content : undefined
    if (content && !this.#isBare) content = await contentRootOf(dag, profile, { content, isBare: false })
    return putFile(dag, profile, content, this.stored)
  }

  protected override discard(): void {
    super.discard()
    this.#closeDraft()
  }

  async #seal(): Promise<void> {
    while (this.#draft) await this.fold()
  }

  async #fold(): Promise<void> {
    const draft = this.#draft
    if (draft === undefined) return
    // It would fill the disk with blocks that nothing uses, and fail all the same.
    if (this.isBusy) this.tree.keeper?.space.require(draft.foldBytes)
    const content = await draft.fold()
    if (draft !== this.#draft) return
    this.#content = content
    this.#isBare = true
    this.isFresh = false
    this.isUnlogged ||= draft.hasFoldedUnlogged
    if (draft.isFolded) this.#closeDraft()
    if (this.places.length > 0) this.tree.keeper?.recorder.folded()
  }

  /** What an edit of a range adds to all that will come to be stored, besides its own bytes: the chunks at its edges. */
  #costOf(from: number, to: number): number {
    const { chunkSize } = this.#layout ?? this.tree.profile
    const size = Math.max(this.size, to)
    const edges = new Set([Math.min(from, this.size), from, to - 1].map((at) => at - (at % chunkSize)))
    let bytes = size - this.size <= chunkSize ? size - this.size : 0
    for (const start of edges) if (!this.#draft?.isDirtyAt(start)) bytes += Math.min(chunkSize, size - start)
    return bytes
  }

  #closeDraft(): void {
    this.#draft?.close()
    this.#draft = undefined
    this.#edges = undefined
    this.tree.drafts.delete(this)
  }

  #replace(content: Content | undefined, layout: FileLayout | undefined): void {
    this.#closeDraft()
    this.#content = content
    this.#isBare = true
    this.#layout = layout
    this.isUnlogged = true
    this.touch()
    this.tree.keeper?.recorder.removed(undefined)
    if (content) this.tree.keeper?.recorder.folded()
  }

  #edit(): Draft {
    const draft = this.#openDraft()
    this.editedAt = performance.now()
    this.touch()
    return draft
  }

  #openDraft(): Draft {
    if (this.#draft) return this.#draft
    this.isFresh = !this.#content?.size
    this.#draft = new Draft(this.tree.dag, this.#layout ?? this.tree.profile, this.#content, this.tree.load)
    this.tree.drafts.add(this)
    return this.#draft
  }

  /** What an edit of a range has to wait for. Emptying the file needs none of its content. */
  #contentBlocker(from: number, to: number): Promise<unknown> | undefined {
    if (to > MAX_FILE_BYTES) throw new CidfsError('EFBIG', 'a file cannot be larger than 1 PiB')
    if (this.isSpecial) throw new CidfsError('EPERM', 'this file stands for a device, FIFO or socket')
    const wait = this.blocker()
    if (wait || to === 0) return wait
    if (this.#layout === undefined) return this.tree.track(() => this.#learnLayout({}))
    return this.#check(this.#layout, from) ?? this.#check(this.#layout, to)
  }

  /**
   * Finds the layout that edits will follow, and stores the content afresh if that is not the one it has. With
   * `cutTo`, only so much is stored, which truncates the file. Returns whether it stored. If another edit comes
   * between, it changes nothing.
   */
  async #learnLayout({ cutTo, isIrregular }: { cutTo?: number; isIrregular?: boolean }): Promise<boolean> {
    const { dag, profile } = this.tree
    await this.seal()
    const original = this.#content
    let content = original?.size ? await this.contentRoot() : undefined
    const size = Math.min(content?.size ?? 0, cutTo ?? Infinity)
    const layout = content ? (isIrregular ? undefined : await layoutOf(dag, content, profile)) : profile
    const isKept = layout === profile || (layout !== undefined && size > RELAYOUT_BYTES)
    if (content && !isKept) {
      this.tree.claim(size)
      content = await writeContent(dag, profile, streamRange(dag, content, 0, size))
    }
    for (let wait = this.blocker(); wait; wait = this.blocker()) await wait
    if (this.#content !== original || this.#draft) return false
    // Only a node that is to be saved keeps new blocks from being collected.
    if (!isKept || !this.#isBare) {
      this.isUnlogged = true
      this.markDirty()
    }
    if (!isKept && cutTo !== undefined) this.touch()
    this.#content = content
    this.#isBare = true
    this.#layout = isKept ? layout : profile
    this.#edges = undefined
    return !isKept
  }

  /** Loads what sealing will need of the stored content around one edge of an edit. */
  #check(layout: FileLayout, edge: number): Promise<unknown> | undefined {
    const content = this.#content
    if (content?.size) {
      this.#edges ??= new EdgeChecks()
      this.#edges.distrust(content)
    }
    if (this.#edges === undefined) return undefined
    const at = Math.min(edge, this.size)
    const piece = this.#draft
      ? this.#draft.pieceAt(Math.max(at - 1, 0))
      : content && { source: content, start: 0, offset: 0 }
    if (piece?.source === undefined) return undefined
    return this.#edges
      .check(this.tree.dag, layout, piece.source, piece.offset + at - piece.start)
      ?.then((isRegular) => isRegular || this.tree.track(() => this.#learnLayout({ isIrregular: true })))
  }
}
