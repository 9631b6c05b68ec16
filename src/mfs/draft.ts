import type { FileLayout } from '../config/settings.js'
import type { Limiter } from '../ipld/scheduling.js'
import type { Dag } from '../unixfs/dag.js'
import { type Content, putLeaf } from '../unixfs/file-blocks.js'
import type { Holes, Sought } from '../unixfs/holes.js'
import { foldPieces, type Gap, PARALLEL_CHUNKS } from './fold.js'
import { carriedBytesOf, ENTRY_BYTES, type Load } from './load.js'
import { type BytesPiece, endOf, GROWTH, type JournalPiece, type Piece, Pieces, slice } from './pieces.js'
import { StuckChunks } from './stuck-chunks.js'
import { branchBytesOf, TouchedBranches } from './touched-branches.js'

/** With a CID, as JSON. */
const PIECE_RECORD_BYTES = 200

/** A range that became a hole. */
export interface Cut {
  readonly from: number
  readonly to: number
  readonly order: number
}

/** The edits since some moment. Making the cuts and then putting the pieces repeats them. */
export interface Edits {
  readonly size: number
  readonly cuts: readonly Cut[]
  /** Whoever is given these releases the journal of each. */
  readonly pieces: Piece[]
}

/**
 * A file's content with edits that have not been folded into its tree. An edit reads nothing and is done at once. A
 * chunk is hashed and stored as soon as it is full.
 *
 * Its clock ticks whenever it is logged or folded. Only a piece of the present tick is ever changed in place, so
 * those two can take their time while edits go on.
 */
export class Draft {
  size = 0
  /** What folding will store. */
  foldBytes = 0
  /** What describing it in a journal takes. */
  recordBytes = 0
  /** Set once a fold has taken in edits that were never logged, which can then only be logged as a whole. */
  hasFoldedUnlogged = false
  /** Set if the last fold had gaps. Their pieces do not count in the load, since nothing can relieve it of them. */
  stuck: StuckChunks | undefined
  readonly #dag: Dag
  readonly #layout: FileLayout
  readonly #load: Load
  #pieces = new Pieces()
  #cuts: Cut[] = []
  /** The chunks that folding has to put together. */
  #dirty = new Set<number>()
  #branches: TouchedBranches
  #now = 1
  #changedAt = 0
  #folding: { readonly upTo: number; readonly dirty: Set<number>; readonly branches: TouchedBranches } | undefined
  #reported = { bufferedBytes: 0, journalBytes: 0, pieces: 0 }
  #isClosed = false

  /** `base` must follow the layout. `load` is told of what the draft takes. */
  constructor(dag: Dag, layout: FileLayout, base: Content | undefined, load: Load) {
    this.#dag = dag
    this.#layout = layout
    this.#load = load
    this.#branches = new TouchedBranches(layout)
    this.#startFrom(base)
  }

  /** Something to wait for when chunks fill faster than they are stored. */
  get backlog(): Promise<void> | undefined {
    const { storing } = this.#load
    return storing.size < PARALLEL_CHUNKS ? undefined : Promise.race(storing)
  }

  /** Whether there has been no edit since the last fold began. */
  get isFolded(): boolean {
    return this.#changedAt === 0
  }

  get hasJournalPieces(): boolean {
    return this.#pieces.journalBytes > 0
  }

  get unstoredBytes(): number {
    return this.#pieces.bufferedBytes + this.#pieces.journalBytes
  }

  get carriedBytes(): number {
    return carriedBytesOf({ ...this.#reported, recordBytes: this.recordBytes })
  }

  get sources(): Content[] {
    return this.#pieces.list.flatMap(({ source }) => source ?? [])
  }

  /** How much of it is still some stored content. */
  bytesFrom({ cid }: Content): number {
    return this.#pieces.list.reduce((sum, { source, length }) => sum + (source?.cid === cid ? length : 0), 0)
  }

  read(offset: number, length: number): Promise<Buffer[]> {
    return this.#pieces.read(this.#dag, this.#layout.chunkSize, offset, Math.min(offset + length, this.size))
  }

  /** The piece that holds a byte, if any does. */
  pieceAt(position: number): Piece | undefined {
    const piece = this.#pieces.from(position)
    return piece && piece.start <= position ? piece : undefined
  }

  isDirtyAt(position: number): boolean {
    return this.#dirty.has(Math.floor(position / this.#layout.chunkSize))
  }

  hasEditsInBranchAt(position: number): boolean {
    return this.#branches.has(position)
  }

  /** Whether a write would add yet another piece that no fold can take away. */
  wouldPileUp(from: number, to: number): boolean {
    return this.stuck?.refuse(this.#pieces, from, to) === true
  }

  dataBytes(holes: Holes): number {
    return this.#pieces.dataBytes(holes)
  }

  /** Undefined if it was folded or closed meanwhile, so that it has to be asked again. */
  async seek(holes: Holes, offset: number, sought: Sought): Promise<{ found: number | undefined } | undefined> {
    const pieces = this.#pieces
    const found = await pieces.seek(holes, offset, sought)
    return pieces === this.#pieces ? { found } : undefined
  }

  /** Copies the data. */
  write(offset: number, data: Buffer): void {
    const { chunkSize } = this.#layout
    for (let done = 0; done < data.length; ) {
      const start = offset + done
      const length = Math.min(data.length - done, chunkSize - (start % chunkSize))
      const piece = this.#pieceFor(start, length)
      data.copy(piece.buffer, start - piece.start, done, done + length)
      this.#dirty.add(Math.floor(start / chunkSize))
      this.#branches.add(start, this.size)
      if (piece.length === chunkSize) this.#store(piece)
      done += length
    }
    this.#resize(Math.max(this.size, offset + data.length), offset)
  }

  /** Puts in a range of stored content, or of a journal. */
  put(piece: Piece): void {
    this.#pieces.put({ ...piece, order: this.#now })
    if (piece.source) this.#clean(piece.start, endOf(piece))
    else this.#dirty.add(Math.floor(piece.start / this.#layout.chunkSize))
    this.#dirtyEdges(piece.start, endOf(piece))
    for (const edge of [piece.start, endOf(piece) - 1]) this.#branches.add(edge, this.size)
    this.#resize(Math.max(this.size, endOf(piece)), piece.start)
  }

  zero(from: number, to: number): void {
    this.#pieces.cut(from, to)
    this.#cuts.push({ from, to, order: this.#now })
    this.#dirtyEdges(from, to)
    // The branches at a new end are charged when the file is cut.
    if (to < Infinity) for (const edge of [from, to - 1]) this.#branches.add(edge, this.size)
    this.#resize(this.size, 0)
  }

  truncate(size: number): void {
    if (size < this.size) {
      this.#clean(size, this.size + this.#layout.chunkSize - 1)
      this.#branches.cut(size)
      this.zero(size, Infinity)
    }
    this.#resize(size, size)
  }

  /** The edits since the last call, or all its pieces. Undefined if there are none. */
  takeEdits(isWhole: boolean): Edits | undefined {
    const { list, unlogged, loggedUpTo } = this.#pieces
    if (!isWhole && this.#changedAt <= loggedUpTo) return undefined
    const pieces = [...(isWhole ? list : unlogged)]
    for (const { journal } of pieces) journal?.hold()
    const edits = { size: this.size, cuts: isWhole ? [] : this.#cuts.filter(({ order }) => order > loggedUpTo), pieces }
    unlogged.clear()
    this.#pieces.loggedUpTo = this.#now++
    this.hasFoldedUnlogged = false
    this.#cuts = this.#cuts.filter(({ order }) => order > (this.#folding?.upTo ?? Infinity))
    return edits
  }

  /** Reads from a journal what is left of the piece that was logged there, and lets go of its memory. */
  rehome(logged: JournalPiece): void {
    for (let at = logged.start; at < endOf(logged); ) {
      const piece = this.#pieces.from(at)
      if (piece === undefined || piece.start >= endOf(logged)) break
      const from = Math.max(piece.start, at)
      at = Math.min(endOf(piece), endOf(logged))
      if (piece.order === logged.order && !piece.source) this.#pieces.put(slice(logged, from, at))
    }
    this.#report()
  }

  /**
   * Stores the content as it is now, and goes on from there with the edits that were made meanwhile. One call at a
   * time. Undefined for an empty file. If some bytes cannot be read it fails, and keeps only the pieces of those chunks.
   * `beforeChunk` is told how much will have been stored with that one, and may throw.
   */
  async fold(beforeChunk?: (doneBytes: number) => void): Promise<Content | undefined> {
    if (this.#load.storing.size > 0) await Promise.all(this.#load.storing)
    const folding = { upTo: this.#now++, dirty: this.#dirty, branches: this.#branches }
    const pieces = this.#pieces.copy()
    const changedAt = this.#changedAt
    this.#folding = folding
    this.#dirty = new Set()
    this.#branches = new TouchedBranches(this.#layout)
    const gaps: Gap[] = []
    let chunks = 0
    const inTurn: Limiter = (work) =>
      this.#load.assemble(() => {
        beforeChunk?.(++chunks * this.#layout.chunkSize)
        return work()
      })
    try {
      const content =
        this.size === 0 || this.#isClosed
          ? undefined
          : await foldPieces(this.#dag, this.#layout, pieces, this.size, gaps, inTurn)
      if (changedAt > this.#pieces.loggedUpTo) this.hasFoldedUnlogged = true
      if (!this.#isClosed) this.#rebase(content, folding.upTo, gaps)
      const [gap] = gaps
      if (gap !== undefined) {
        folding.dirty = new Set(this.stuck?.numbers)
        throw gap.error
      }
      if (this.#changedAt <= folding.upTo) this.#changedAt = 0
      return content
    } catch (error) {
      for (const chunk of folding.dirty) if (chunk * this.#layout.chunkSize < this.size) this.#dirty.add(chunk)
      if (gaps.length === 0) this.#branches.addAll(folding.branches)
      throw error
    } finally {
      pieces.close()
      this.#folding = undefined
      this.#report()
    }
  }

  close(): void {
    this.#isClosed = true
    this.#pieces.close()
    this.#pieces = new Pieces()
    this.#cuts = []
    this.size = 0
    this.#report()
  }

  #startFrom(base: Content | undefined): void {
    if (base?.size) this.#pieces.put({ start: 0, length: base.size, order: 0, source: base, offset: 0 })
    this.size = base?.size ?? 0
  }

  #rebase(content: Content | undefined, upTo: number, gaps: readonly Gap[]): void {
    const [old, size] = [this.#pieces, this.size]
    this.#pieces = new Pieces()
    this.#pieces.loggedUpTo = old.loggedUpTo
    this.#startFrom(content)
    this.size = size
    this.#cuts = this.#cuts.filter(({ order }) => order > upTo)
    for (const { from, to } of this.#cuts) this.#pieces.cut(from, to)
    this.stuck = content && gaps.length > 0 ? new StuckChunks(content, gaps, this.#layout.chunkSize) : undefined
    this.stuck?.carry(old, this.#pieces, upTo)
    for (const piece of old.list) if (piece.order > upTo) this.#pieces.put(piece)
    old.close()
  }

  /** Ends each edit. One that begins past the old end leaves a hole, with which the old last chunk is filled up. */
  #resize(size: number, editedFrom: number): void {
    if (editedFrom > this.size) {
      this.#dirtyEdges(this.size, size)
      for (const end of [this.size, size]) if (end > 0) this.#branches.add(end - 1, size)
    }
    this.size = size
    this.#changedAt = this.#now
    this.#report()
  }

  /** The chunks that lie wholly within a range need no more putting together. */
  #clean(from: number, to: number): void {
    const [first, end] = [Math.ceil(from / this.#layout.chunkSize), Math.floor(to / this.#layout.chunkSize)]
    if (end - first < this.#dirty.size) for (let chunk = first; chunk < end; chunk++) this.#dirty.delete(chunk)
    else for (const chunk of this.#dirty) if (chunk >= first && chunk < end) this.#dirty.delete(chunk)
  }

  #dirtyEdges(...edges: number[]): void {
    const { chunkSize } = this.#layout
    for (const edge of edges) if (edge % chunkSize > 0) this.#dirty.add(Math.floor(edge / chunkSize))
  }

  /** A writable piece that covers a range within one chunk: one that is there, grown if need be, or a new one. */
  #pieceFor(start: number, length: number): BytesPiece {
    const { chunkSize } = this.#layout
    const chunkStart = start - (start % chunkSize)
    const end = start + length
    let piece = this.#pieces.from(start)
    if (!piece?.buffer || piece.start > start) piece = start > chunkStart ? this.#pieces.from(start - 1) : undefined
    if (piece?.buffer && !piece.isFrozen && piece.order === this.#now && piece.start <= start) {
      if (end > endOf(piece)) this.#extend(piece, end, chunkStart + chunkSize)
      return piece
    }
    // A writer that reaches a new chunk at the end of the file will most likely fill it.
    const capacity = start === chunkStart && start > 0 && start === this.size ? chunkSize : length
    const created = { start, length, order: this.#now, buffer: Buffer.allocUnsafe(capacity), isFrozen: false }
    this.#pieces.put(created)
    return created
  }

  #extend(piece: BytesPiece, end: number, chunkEnd: number): void {
    const length = end - piece.start
    let { buffer } = piece
    if (length > buffer.length) {
      buffer = Buffer.allocUnsafe(Math.min(Math.max(length, piece.length * GROWTH), chunkEnd - piece.start))
      piece.buffer.copy(buffer, 0, 0, piece.length)
    }
    this.#pieces.extend(piece, end, buffer)
  }

  #store(piece: BytesPiece): void {
    const { start, length, order } = piece
    piece.isFrozen = true
    const stored = (source: Content): void => {
      if (this.#pieces.from(start) !== piece) return
      this.#pieces.put({ start, length, order, source, offset: 0 })
      this.#dirty.delete(start / length)
      this.#report()
    }
    // After a failure the bytes stay here, and `fold` tries again and reports it.
    const storing: Promise<void> = putLeaf(this.#dag, this.#layout, piece.buffer)
      .then(stored, () => {})
      .finally(() => this.#load.storing.delete(storing))
    this.#load.storing.add(storing)
  }

  #report(): void {
    const [load, last] = [this.#load, this.#reported]
    const { bufferedBytes, journalBytes, list } = this.#pieces
    const pieces = Math.max(0, list.length - (this.stuck?.pieceCount ?? 0)) + this.#cuts.length
    const chunks = this.#dirty.size + (this.#folding?.dirty.size ?? 0)
    const branches = this.#branches.count + (this.#folding?.branches.count ?? 0)
    const foldBytes =
      Math.min(chunks * this.#layout.chunkSize, this.size) + branches * branchBytesOf(this.#layout, this.size)
    load.bufferedBytes += bufferedBytes - last.bufferedBytes
    load.journalBytes += journalBytes - last.journalBytes
    load.pieces += pieces - last.pieces
    const recordBytes = this.#isClosed ? 0 : ENTRY_BYTES + list.length * PIECE_RECORD_BYTES
    load.recordBytes += recordBytes - this.recordBytes
    this.recordBytes = recordBytes
    load.foldBytes += foldBytes - this.foldBytes
    this.foldBytes = foldBytes
    this.#reported = { bufferedBytes, journalBytes, pieces }
  }
}
