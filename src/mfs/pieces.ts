import type { Dag } from '../unixfs/dag.js'
import type { Content } from '../unixfs/file-blocks.js'
import { readRange } from '../unixfs/file-reader.js'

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

  /** The piece that holds a byte, or else the next one. */
  from(position: number): Piece | undefined {
    return this.#list[this.#indexFrom(position)]
  }

  /** Puts a piece in place of whatever was in its range. */
  put(piece: Piece): void {
    this.#list.splice(this.cut(piece.start, endOf(piece)), 0, piece)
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
    this.#list.splice(first, last - first, ...before, ...after)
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
