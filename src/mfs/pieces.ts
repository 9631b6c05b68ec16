import type { Dag } from '../unixfs/dag.js'
import type { Content } from '../unixfs/file-blocks.js'
import { readRange } from '../unixfs/file-reader.js'
import type { Holes, Sought } from '../unixfs/holes.js'

/** A run of a file's bytes that is a range of stored content. */
export interface StoredPiece {
  readonly start: number
  readonly length: number
  readonly source: Content
  readonly offset: number
  readonly buffer?: undefined
}

/** A run that is in memory. It never crosses a chunk boundary. */
export interface BytesPiece {
  readonly start: number
  length: number
  /** May be longer than the piece, to leave room for appends. */
  buffer: Buffer
  /** The buffer is being stored, and must not change. */
  isFrozen: boolean
}

export type Piece = StoredPiece | BytesPiece

const endOf = (piece: Piece): number => piece.start + piece.length

const ZEROS = Buffer.alloc(1024 * 1024)

export function zeros(length: number): Buffer[] {
  const parts: Buffer[] = []
  for (let left = length; left > 0; left -= ZEROS.length) parts.push(ZEROS.subarray(0, left))
  return parts
}

/** A file as sorted runs that do not overlap. What lies between them is zeros. */
export class Pieces {
  readonly #list: Piece[] = []
  /** The bytes under pieces, less those in `#holeBytes`. Kept up as they change, since every `stat` asks. */
  #dataBytes = 0
  readonly #holeBytes = new Map<Piece, number>()
  readonly #uncounted = new Set<StoredPiece>()

  /** The piece that holds a byte, or else the next one. */
  from(position: number): Piece | undefined {
    return this.#list[this.#indexFrom(position)]
  }

  /** Puts a piece in place of whatever was in its range. */
  put(piece: Piece): void {
    this.#list.splice(this.cut(piece.start, endOf(piece)), 0, piece)
    this.#enter(piece)
  }

  /** Makes a piece longer, in place of whatever followed it. */
  extend(piece: BytesPiece, end: number): void {
    this.cut(endOf(piece), end)
    this.#dataBytes += end - endOf(piece)
    piece.length = end - piece.start
  }

  /** Turns a range into zeros, and returns the index of the first piece after it. */
  cut(from: number, to: number): number {
    const first = this.#indexFrom(from)
    let last = first
    while ((this.#list[last]?.start ?? Infinity) < to) last++
    if (last === first) return first
    const head = this.#list[first] as Piece
    const tail = this.#list[last - 1] as Piece
    const before = head.start < from ? [slice(head, head.start, from)] : []
    const after = endOf(tail) > to ? [slice(tail, to, endOf(tail))] : []
    for (const piece of this.#list.splice(first, last - first, ...before, ...after)) this.#leave(piece)
    for (const piece of [...before, ...after]) this.#enter(piece)
    return first + before.length
  }

  /** The range as it is at the call: later edits do not show in the result. */
  async read(dag: Dag, from: number, to: number): Promise<Buffer[]> {
    const parts: (Buffer[] | Promise<Buffer[]>)[] = []
    let at = from
    for (let index = this.#indexFrom(from); at < to; index++) {
      const piece = this.#list[index]
      const start = Math.min(Math.max(piece?.start ?? to, at), to)
      parts.push(zeros(start - at))
      if (piece === undefined || start === to) break
      at = Math.min(endOf(piece), to)
      if (piece.buffer) parts.push([Buffer.from(piece.buffer.subarray(start - piece.start, at - piece.start))])
      else parts.push(readRange(dag, piece.source, piece.offset + start - piece.start, at - start))
    }
    return (await Promise.all(parts)).flat()
  }

  /** How many bytes are not in holes. */
  dataBytes(holes: Holes): number {
    for (const piece of this.#uncounted) {
      const bytes = holes.count(piece.source, piece.offset, piece.offset + piece.length)
      this.#holeBytes.set(piece, bytes)
      this.#dataBytes -= bytes
    }
    this.#uncounted.clear()
    return this.#dataBytes
  }

  /** The first byte from an offset on that is of the kind sought. All that follows the last piece is a hole. */
  async seek(holes: Holes, offset: number, sought: Sought): Promise<number | undefined> {
    for (let at = offset; ; ) {
      const piece = this.from(at)
      if (piece === undefined) return sought === 'hole' ? at : undefined
      if (piece.start > at && sought === 'hole') return at
      at = Math.max(at, piece.start)
      if (!piece.buffer) {
        const shift = piece.offset - piece.start
        const found = await holes.find(piece.source, at + shift, endOf(piece) + shift, sought)
        if (found !== undefined) return found - shift
      } else if (sought === 'data') return at
      at = endOf(piece)
    }
  }

  #enter(piece: Piece): void {
    this.#dataBytes += piece.length
    if (!piece.buffer) this.#uncounted.add(piece)
  }

  #leave(piece: Piece): void {
    this.#dataBytes -= piece.length - (this.#holeBytes.get(piece) ?? 0)
    if (!piece.buffer && !this.#uncounted.delete(piece)) this.#holeBytes.delete(piece)
  }

  #indexFrom(position: number): number {
    let low = 0
    for (let high = this.#list.length; low < high; ) {
      const middle = (low + high) >> 1
      if (endOf(this.#list[middle] as Piece) <= position) low = middle + 1
      else high = middle
    }
    return low
  }
}

function slice(piece: Piece, start: number, end: number): Piece {
  const length = end - start
  const skip = start - piece.start
  if (!piece.buffer) return { start, length, source: piece.source, offset: piece.offset + skip }
  return { start, length, buffer: piece.buffer.subarray(skip, skip + length), isFrozen: piece.isFrozen }
}
