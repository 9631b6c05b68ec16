import type { FileLayout } from '../config/settings.js'
import { CidfsError, during } from '../errors.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import type { Loan } from '../ipld/loan.js'
import { MAX_BLOCK_BYTES } from '../ipld/store.js'
import { NO_ATTRS } from '../unixfs/attrs.js'
import { type Content, loadFileBlock } from '../unixfs/file-blocks.js'
import { isSameLayout } from '../unixfs/file-layout.js'
import { type ReadAhead, readRange } from '../unixfs/file-reader.js'
import type { Sought } from '../unixfs/holes.js'
import { quoteName } from '../unixfs/name.js'
import { contentRootBytes, contentRootOf, putFile } from '../unixfs/node.js'
import { Draft, type Edits } from './draft.js'
import { EdgeChecks } from './edge-checks.js'
import type { FileNode } from './file.js'
import { branchBytesOf, LINK_BYTES } from './touched-branches.js'

/** A commit folds a draft that stores no more than so many chunks, and leaves any other to the journal. */
const CHEAP_FOLD_CHUNKS = { new: 4, cut: 1, edited: 1 / 32 }

/** For a journal. With `base`, the edits are made to that, and otherwise to what the journal has already. */
export interface ContentChange extends Edits {
  readonly base?: { readonly content?: Content | undefined; readonly isBare: boolean } | undefined
  readonly layout: FileLayout | undefined
  /** What the edits were taken from. */
  readonly draft?: Draft | undefined
}

/** The bytes of a file: stored content, and a draft of the edits since. Its node decides when an edit may happen. */
export class FileBody {
  /** As last folded. Undefined if it is empty and was never stored. */
  content: Content | undefined
  /** False while attributes are stored beside the data. */
  isBare: boolean
  /** The layout that `content` follows, once an edit has needed to know. */
  layout: FileLayout | undefined
  draft: Draft | undefined
  /** Whether its draft began from nothing, and has been neither folded nor synced: most likely it is written once. */
  isFresh = false
  editedAt = 0
  /** Whether the journal has to be told of its whole content, and not only of the edits. */
  isUnlogged = false
  readonly #file: FileNode
  #newAt = -1
  #rootBytes = 0
  #cut: { readonly at: number; readonly bytes: number } | undefined
  #folding: Promise<Content | undefined> | undefined
  #edges: EdgeChecks | undefined
  #counted: { readonly content: Content; readonly holeBytes: number } | undefined

  constructor(file: FileNode, content: Content | undefined, isBare: boolean, layout: FileLayout | undefined) {
    this.#file = file
    this.content = content
    this.isBare = isBare
    this.layout = layout
  }

  get size(): number {
    return this.draft?.size ?? this.content?.size ?? 0
  }

  get isBusy(): boolean {
    const stored = this.content?.size ?? 0
    // Until a file that was cut short is folded, all its old content stays.
    const chunks = CHEAP_FOLD_CHUNKS[this.isNew || stored === 0 ? 'new' : this.size < stored ? 'cut' : 'edited']
    return (
      (this.draft?.foldBytes ?? 0) > chunks * Math.max(this.#file.tree.profile.chunkSize, this.layout?.chunkSize ?? 0)
    )
  }

  /** Whether a fold would let go of more than it stores. What was cut off, punched or overwritten stays until then. */
  get isWorthFolding(): boolean {
    const { content, draft } = this
    return content !== undefined && draft !== undefined && content.size - draft.bytesFrom(content) > draft.foldBytes
  }

  /** Whether it was written from nothing, or given a name, since the tree was last stored as a whole. */
  get isNew(): boolean {
    return this.#newAt === this.#file.tree.captures
  }

  markNew(): void {
    this.#newAt = this.#file.tree.captures
  }

  get isFolding(): boolean {
    return this.#folding !== undefined
  }

  get parts(): Cid[] {
    return [this.content, ...(this.draft?.sources ?? [])].flatMap((ref) => ref?.cid ?? [])
  }

  /** The size less the holes. */
  get dataBytes(): number {
    const { content, draft } = this
    const { holes, profile } = this.#file.tree
    if (draft) return draft.dataBytes(holes)
    if (!content?.size) return 0
    const holeBytes =
      this.#counted?.content === content ? this.#counted.holeBytes : holes.count(content, 0, content.size)
    if (content.size > profile.chunkSize) this.#counted = { content, holeBytes }
    return content.size - holeBytes
  }

  async seek(offset: number, sought: Sought): Promise<number | undefined> {
    const { holes } = this.#file.tree
    while (offset < this.size) {
      const { draft, content, size } = this
      if (draft === undefined) return holes.find(content as Content, offset, size, sought)
      const answer = await draft.seek(holes, offset, sought)
      if (answer !== undefined) return answer.found
    }
    return undefined
  }

  async read(offset: number, length: number, ahead?: ReadAhead, loan?: Loan): Promise<Buffer[]> {
    const { content, draft } = this
    if (draft) return draft.read(offset, length)
    if (!content?.size) return []
    const parts = readRange(this.#file.tree.dag, content, offset, length, loan)
    if (length < content.size) ahead?.note(content, offset, length)
    return parts
  }

  /** The root of the bytes as last folded, with no attribute in it. */
  async root(): Promise<Content> {
    const { content, isBare } = this
    const {
      profile,
      needed: { dag },
    } = this.#file.tree
    if (content) return contentRootOf(dag, profile, { content, isBare })
    return { ...(await putFile(dag, profile, undefined, NO_ATTRS)), size: 0 }
  }

  /** What `root` will store, as far as `loadRoot` has found. */
  get rootBytes(): number {
    return this.isBare ? 0 : this.#rootBytes
  }

  /** Loads what `root` needs, and returns what it will store. */
  async loadRoot(): Promise<number> {
    const { needed } = this.#file.tree
    if (this.isBare || !this.content?.size) return 0
    const block = await loadFileBlock(needed.dag, this.content)
    needed.keep(block)
    this.#rootBytes = contentRootBytes(block)
    if (this.#rootBytes <= MAX_BLOCK_BYTES) return this.rootBytes
    throw new CidfsError('EFBIG', `${formatCid(block.cid)} would be over 2 MiB with its attributes stored apart`)
  }

  /** Gives up the edits. */
  replace(content: Content | undefined, layout: FileLayout | undefined): void {
    this.closeDraft()
    this.content = content
    this.isBare = true
    this.layout = layout
  }

  openDraft(): Draft {
    if (this.draft) return this.draft
    const { dag, profile, load, drafts } = this.#file.tree
    this.isFresh = !this.content?.size
    if (this.isFresh) this.markNew()
    this.draft = new Draft(dag, this.layout ?? profile, this.content, load)
    drafts.add(this.#file)
    return this.draft
  }

  closeDraft(): void {
    this.draft?.close()
    this.draft = undefined
    this.#edges = undefined
    this.#file.tree.drafts.delete(this.#file)
  }

  /** Stores the edits that it has now, or waits for a fold that is under way. Edits go on meanwhile. */
  fold(): Promise<Content | undefined> {
    this.#folding ??= this.#file.tree
      .track(() => this.#fold())
      .finally(() => {
        this.#folding = undefined
      })
    return this.#folding
  }

  /** What an edit of a range adds to all that will come to be stored, besides its own bytes: the chunks at its edges, and a branch. */
  costOf(from: number, to: number): number {
    const layout = this.layout ?? this.#file.tree.profile
    const { chunkSize } = layout
    const size = Math.max(this.size, to)
    let bytes = size - this.size <= chunkSize ? size - this.size : 0
    if (!this.draft?.hasEditsInBranchAt(from)) bytes += branchBytesOf(layout, size)
    let last = -1
    for (const edge of [Math.min(from, this.size), from, to - 1]) {
      const start = edge - (edge % chunkSize)
      if (start > last && !this.draft?.isDirtyAt(start)) bytes += Math.min(chunkSize, size - start)
      last = start
    }
    return bytes
  }

  /** What cutting it to a size adds to the next commit, which stores its end once however often that changes. */
  costOfCut(size: number): number {
    const { tree, places } = this.#file
    const { chunkSize, maxLinks } = this.layout ?? tree.profile
    // Its last chunk, and the branches above that.
    let bytes = size % chunkSize
    for (let count = Math.ceil(size / chunkSize); count > 1; count = Math.ceil(count / maxLinks)) {
      bytes += Math.min(count, maxLinks) * LINK_BYTES
    }
    return places.length === 0 ? 0 : Math.max(0, bytes - this.#chargedForCut)
  }

  chargeCut(size: number): void {
    const { tree } = this.#file
    const bytes = this.costOfCut(size)
    tree.noteBytes(bytes)
    this.#cut = { at: tree.captures, bytes: this.#chargedForCut + bytes }
  }

  /** For content that the draft did not store itself. */
  distrust(content: Content): void {
    this.#edges ??= new EdgeChecks()
    this.#edges.distrust(content)
  }

  /** Loads what folding will need of the stored content around one edge of an edit. False if that is irregular. */
  checkEdge(layout: FileLayout, edge: number): Promise<boolean> | undefined {
    const { content, draft } = this
    if (content?.size) this.distrust(content)
    if (this.#edges === undefined) return undefined
    const at = Math.min(edge, this.size)
    // That chunk has edits already, which another can only mend.
    if (at % layout.chunkSize > 0 && draft?.isDirtyAt(at)) return undefined
    if (draft?.stuck?.surround(at)) return undefined
    const piece = draft ? draft.pieceAt(Math.max(at - 1, 0)) : content && { source: content, start: 0, offset: 0 }
    return (
      piece?.source && this.#edges.check(this.#file.tree.dag, layout, piece.source, piece.offset + at - piece.start)
    )
  }

  /** What has happened since the last call. */
  takeChange(isWhole: boolean): ContentChange | undefined {
    const { content, isBare, layout, draft } = this
    const isAll = isWhole || this.isUnlogged || draft?.hasFoldedUnlogged === true
    this.isUnlogged = false
    if (draft === undefined)
      return isAll ? { base: { content, isBare }, layout, size: this.size, cuts: [], pieces: [] } : undefined
    const edits = draft.takeEdits(isAll)
    if (!edits || !isAll) return edits && { ...edits, draft, layout }
    // The pieces are all of it. The content is for versions, which show the file as it was last folded.
    const cuts = content?.size ? [{ from: 0, to: Infinity, order: 0 }] : []
    return { ...edits, cuts, draft, layout, base: { content: content?.size ? content : undefined, isBare } }
  }

  /** Repeats a change. */
  applyChange({ base, layout, size, cuts, pieces }: ContentChange): void {
    const { profile } = this.#file.tree
    if (base) this.replace(base.content, layout)
    if (base) this.isBare = base.isBare
    this.layout = layout && isSameLayout(layout, profile) ? profile : layout
    if (cuts.length + pieces.length === 0 && size === this.size) return
    const draft = this.openDraft()
    this.isFresh = false
    for (const { from, to } of cuts) draft.zero(from, to)
    for (const piece of pieces) draft.put(piece)
    for (const { source } of pieces) if (source) this.distrust(source)
    draft.truncate(size)
  }

  get #chargedForCut(): number {
    return this.#cut?.at === this.#file.tree.captures ? this.#cut.bytes : 0
  }

  async #fold(): Promise<Content | undefined> {
    const { draft } = this
    const { tree } = this.#file
    if (draft === undefined) return this.content
    // It would fill the disk with blocks that nothing uses, or take the room in which a commit copies the other drafts.
    const cutBytes = (this.content?.size ?? 0) - draft.size
    const { foldBytes } = draft
    const isLarge = this.isBusy || (cutBytes <= 0 && foldBytes > draft.unstoredBytes + draft.recordBytes)
    // Again at each chunk, since another program may fill the disk meanwhile.
    const requireRoom = (doneBytes: number): void => {
      const bytes = foldBytes - doneBytes - draft.carriedBytes - this.#chargedForCut
      if (isLarge && doneBytes < foldBytes) tree.keeper?.space.require(bytes, { frees: cutBytes > foldBytes })
    }
    requireRoom(0)
    const content = await draft.fold(requireRoom).catch((error) => {
      if (draft.stuck) this.distrust(draft.stuck.partial)
      throw during(`cannot store the changes to ${quoteName(`/${this.#file.pathText}`)}`, error)
    })
    if (draft !== this.draft) return content
    this.content = content
    this.isBare = true
    this.isFresh = false
    this.isUnlogged ||= draft.hasFoldedUnlogged
    if (draft.isFolded) this.closeDraft()
    if (this.#file.places.length > 0) tree.keeper?.recorder.folded()
    return content
  }
}
