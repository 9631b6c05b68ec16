import type { FileLayout } from '../config/settings.js'
import { mapAhead, pacer } from '../ipld/scheduling.js'
import type { Dag } from '../unixfs/dag.js'
import { type Content, putBranch, putLeaf } from '../unixfs/file-blocks.js'
import { heightOf, spanOf, subtreeAt } from '../unixfs/file-layout.js'
import type { Holes, Sought } from '../unixfs/holes.js'
import { type BytesPiece, type Piece, Pieces } from './pieces.js'

const PARALLEL_CHUNKS = 4
/** What a piece takes besides its bytes, roughly. */
const PIECE_WEIGHT = 256
const GROWTH = 4

/**
 * A file's content with unsaved edits. An edit reads nothing and is done at once. A chunk is hashed and stored as
 * soon as it is full, and `seal` builds the tree that a fresh import would.
 */
export class Draft {
  size: number
  readonly #dag: Dag
  readonly #layout: FileLayout
  readonly #pieces = new Pieces()
  readonly #storing = new Set<Promise<void>>()
  readonly #budget: { bufferedBytes: number }
  #bufferedBytes = 0

  /** `base` must follow the layout. `budget` is told of the memory that the draft takes. */
  constructor(dag: Dag, layout: FileLayout, base: Content | undefined, budget: { bufferedBytes: number }) {
    this.#dag = dag
    this.#layout = layout
    this.#budget = budget
    this.size = 0
    if (base?.size) this.share(0, base, 0, base.size)
  }

  /** Something to wait for when chunks fill faster than they are stored. */
  get backlog(): Promise<void> | undefined {
    return this.#storing.size < PARALLEL_CHUNKS ? undefined : Promise.race(this.#storing)
  }

  read(offset: number, length: number): Promise<Buffer[]> {
    return this.#pieces.read(this.#dag, offset, Math.min(offset + length, this.size))
  }

  /** The piece that holds a byte, if any does. */
  pieceAt(position: number): Piece | undefined {
    const piece = this.#pieces.from(position)
    return piece && piece.start <= position ? piece : undefined
  }

  dataBytes(holes: Holes): number {
    return this.#pieces.dataBytes(holes)
  }

  seek(holes: Holes, offset: number, sought: Sought): Promise<number | undefined> {
    return this.#pieces.seek(holes, offset, sought)
  }

  /** Copies the data. */
  write(offset: number, data: Buffer): void {
    const { chunkSize } = this.#layout
    for (let done = 0; done < data.length; ) {
      const start = offset + done
      const length = Math.min(data.length - done, chunkSize - (start % chunkSize))
      const piece = this.#pieceFor(start, length)
      data.copy(piece.buffer, start - piece.start, done, done + length)
      if (piece.length === chunkSize) this.#store(piece)
      done += length
    }
    this.size = Math.max(this.size, offset + data.length)
  }

  share(start: number, source: Content, offset: number, length: number): void {
    this.#pieces.put({ start, length, source, offset })
    this.size = Math.max(this.size, start + length)
  }

  zero(from: number, to: number): void {
    this.#pieces.cut(from, to)
  }

  truncate(size: number): void {
    this.#pieces.cut(size, Infinity)
    this.size = size
  }

  /** No edit may happen meanwhile. Undefined for an empty file. */
  async seal(): Promise<Content | undefined> {
    if (this.#storing.size > 0) await Promise.all(this.#storing)
    if (this.size === 0) return undefined
    return this.#putIfOnePiece(0, this.size) ?? this.#build()
  }

  /** Stores a leaf from the piece that holds all of it. It is copied only if it would keep a large buffer alive. */
  #putIfOnePiece(start: number, size: number): Promise<Content> | undefined {
    const piece = this.#pieces.from(start)
    if (!piece?.buffer || piece.start !== start || piece.length !== size) return undefined
    const bytes = piece.buffer.subarray(0, size)
    piece.isFrozen = true
    return putLeaf(this.#dag, this.#layout, piece.buffer.length > GROWTH * size ? Buffer.from(bytes) : bytes)
  }

  #build(): Promise<Content> {
    const pace = pacer()
    // All holes of one shape are one subtree, so a sparse file costs its depth.
    const holes = new Map<string, Promise<Content>>()
    const build = async (height: number, start: number): Promise<Content> => {
      const size = Math.min(spanOf(this.#layout, height), this.size - start)
      const piece = this.#pieces.from(start)
      if (piece === undefined || piece.start >= start + size) {
        const shape = `${height} ${size}`
        if (!holes.has(shape)) holes.set(shape, assemble(height, start, size))
        return holes.get(shape) as Promise<Content>
      }
      if (piece.start <= start && piece.start + piece.length >= start + size) {
        if (piece.buffer) return (height === 0 && this.#putIfOnePiece(start, size)) || assemble(height, start, size)
        const range = { height, start: piece.offset + start - piece.start, size }
        const reused = await subtreeAt(this.#dag, this.#layout, piece.source, range)
        if (reused !== undefined) return reused
      }
      return assemble(height, start, size)
    }
    const assemble = async (height: number, start: number, size: number): Promise<Content> => {
      await pace()
      if (height === 0) return putLeaf(this.#dag, this.#layout, Buffer.concat(await this.read(start, size)))
      const span = spanOf(this.#layout, height - 1)
      const starts = Array.from({ length: Math.ceil(size / span) }, (_, index) => start + index * span)
      const children: Content[] = []
      for await (const child of mapAhead(starts, PARALLEL_CHUNKS, (at) => build(height - 1, at))) children.push(child)
      return putBranch(this.#dag, this.#layout, children)
    }
    return build(heightOf(this.#layout, this.size), 0)
  }

  /** Gives the draft's memory back to the budget. */
  close(): void {
    this.#account(-this.#bufferedBytes)
  }

  /** A writable piece that covers a range within one chunk: one that is there, grown if need be, or a new one. */
  #pieceFor(start: number, length: number): BytesPiece {
    const { chunkSize } = this.#layout
    const chunkStart = start - (start % chunkSize)
    const end = start + length
    let piece = this.#pieces.from(start)
    if (!piece?.buffer || piece.start > start) piece = start > chunkStart ? this.#pieces.from(start - 1) : undefined
    if (piece?.buffer && !piece.isFrozen && piece.start <= start) {
      if (end > piece.start + piece.length) this.#extend(piece, end, chunkStart + chunkSize)
      return piece
    }
    // A writer that reaches a new chunk at the end of the file will most likely fill it.
    const capacity = start === chunkStart && start > 0 && start === this.size ? chunkSize : length
    const created = { start, length, buffer: Buffer.allocUnsafe(capacity), isFrozen: false }
    this.#pieces.put(created)
    this.#account(capacity + PIECE_WEIGHT)
    return created
  }

  #extend(piece: BytesPiece, end: number, chunkEnd: number): void {
    const length = end - piece.start
    if (length > piece.buffer.length) {
      const larger = Buffer.allocUnsafe(Math.min(Math.max(length, piece.length * GROWTH), chunkEnd - piece.start))
      piece.buffer.copy(larger, 0, 0, piece.length)
      this.#account(larger.length - piece.buffer.length)
      piece.buffer = larger
    }
    this.#pieces.extend(piece, end)
  }

  #store(piece: BytesPiece): void {
    const { start, length } = piece
    piece.isFrozen = true
    const stored = (source: Content): void => {
      if (this.#pieces.from(start) !== piece) return
      this.#pieces.put({ start, length, source, offset: 0 })
      this.#account(-Math.min(length, this.#bufferedBytes))
    }
    // After a failure the bytes stay here, and `seal` tries again and reports it.
    const storing: Promise<void> = putLeaf(this.#dag, this.#layout, piece.buffer)
      .then(stored, () => {})
      .finally(() => this.#storing.delete(storing))
    this.#storing.add(storing)
  }

  #account(bytes: number): void {
    this.#bufferedBytes += bytes
    this.#budget.bufferedBytes += bytes
  }
}
