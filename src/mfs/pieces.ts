import type { Dag } from '../unixfs/dag.js'
import type { Content } from '../unixfs/file-blocks.js'
import type { Holes, Sought } from '../unixfs/holes.js'
import type { JournalFile } from './journal/file.js'
import type { ExtentRecord } from './journal/records.js'
import { readStored } from './stored-runs.js'

interface Run {
  readonly start: number
  length: number
  /** When it was written, on its draft's clock. */
  readonly order: number
}

/** A run of a file's bytes that is a range of stored content. */
export interface StoredPiece extends Run {
  readonly source: Content
  readonly offset: number
  readonly buffer?: undefined
  readonly journal?: undefined
}

/** A run that is in memory. It never crosses a chunk boundary. */
export interface BytesPiece extends Run {
  /** May be longer than the piece, to leave room for appends. */
  buffer: Buffer
  /** The buffer is being stored, and must not change. */
  isFrozen: boolean
  readonly source?: undefined
  readonly journal?: undefined
}

/** A run that is a range of an extent in a journal. */
export interface JournalPiece extends Run {
  readonly journal: JournalFile
  readonly extent: ExtentRecord
  readonly offset: number
  readonly buffer?: undefined
  readonly source?: undefined
}

export type Piece = StoredPiece | BytesPiece | JournalPiece

export const endOf = (piece: Piece): number => piece.start + piece.length

/**
 * Gives the bytes of journal pieces that come in a file's order. Patches leave many pieces of one extent, which share
 * one read of it and keep none of it alive.
 */
export function extentReader<T extends Buffer | undefined>(
  read: (journal: JournalFile, extent: ExtentRecord) => T,
): (piece: JournalPiece) => T {
  let last: { readonly extent: ExtentRecord; readonly bytes: T } | undefined
  return ({ journal, extent, offset, length }) => {
    if (length === extent[1]) return read(journal, extent)
    if (last?.extent !== extent) last = { extent, bytes: read(journal, extent) }
    return (last.bytes && Buffer.from(last.bytes.subarray(offset, offset + length))) as T
  }
}

/** A buffer may be this many times as long as its piece. */
export const GROWTH = 4

const ZEROS = Buffer.alloc(1024 * 1024)

export function zeros(length: number): Buffer[] {
  const parts: Buffer[] = []
  for (let left = length; left > 0; left -= ZEROS.length) parts.push(ZEROS.subarray(0, left))
  return parts
}

/** A file as sorted runs that do not overlap. What lies between them is zeros. It holds the journals that they are in. */
export class Pieces {
  /** What its buffers take, and what it has in journals. */
  bufferedBytes = 0
  journalBytes = 0
  /** Those whose order is above `loggedUpTo`. */
  readonly unlogged = new Set<Piece>()
  loggedUpTo = 0
  #list: Piece[] = []
  /** The bytes under pieces, less those in `#holeBytes`. Kept up as they change, since every `stat` asks. */
  #dataBytes = 0
  readonly #holeBytes = new Map<Piece, number>()
  readonly #uncounted = new Set<StoredPiece>()

  get list(): readonly Piece[] {
    return this.#list
  }

  /** The piece that holds a byte, or else the next one. */
  from(position: number): Piece | undefined {
    return this.#list[this.#indexFrom(position)]
  }

  /** Those that overlap a range. */
  *within(from: number, to: number): Generator<Piece> {
    for (let index = this.#indexFrom(from); (this.#list[index]?.start ?? Infinity) < to; index++)
      yield this.#list[index] as Piece
  }

  /** Puts a piece in place of whatever was in its range. */
  put(piece: Piece): void {
    this.#enter(piece)
    const index = this.#indexFrom(piece.start)
    const same = this.#list[index]
    // Moving the rest of the list twice for each piece that is logged would be quadratic.
    if (same?.start === piece.start && same.length === piece.length) {
      this.#list[index] = piece
      this.#leave(same)
    } else this.#list.splice(this.cut(piece.start, endOf(piece)), 0, piece)
  }

  /** Makes a piece longer, in place of whatever followed it. `buffer` is its own, or a larger copy. */
  extend(piece: BytesPiece, end: number, buffer: Buffer): void {
    this.cut(endOf(piece), end)
    this.#dataBytes += end - endOf(piece)
    this.bufferedBytes += buffer.length - piece.buffer.length
    piece.length = end - piece.start
    piece.buffer = buffer
  }

  /** Turns a range into zeros, and returns the index of the first piece after it. */
  cut(from: number, to: number): number {
    const first = this.#indexFrom(from)
    let last = first
    while ((this.#list[last]?.start ?? Infinity) < to) last++
    if (last === first || to <= from) return first
    const head = this.#list[first] as Piece
    const tail = this.#list[last - 1] as Piece
    const before = head.start < from ? [remainder(head, head.start, from)] : []
    const after = endOf(tail) > to ? [remainder(tail, to, endOf(tail))] : []
    for (const piece of [...before, ...after]) this.#enter(piece)
    for (const piece of this.#list.splice(first, last - first, ...before, ...after)) this.#leave(piece)
    return first + before.length
  }

  /** The same pieces, for reading only, and apart from later edits. Close it afterwards. */
  copy(): Pieces {
    const copy = new Pieces()
    copy.#list = this.#list.slice()
    if (this.journalBytes > 0) for (const { journal } of copy.#list) journal?.hold()
    return copy
  }

  close(): void {
    for (const { journal } of this.#list) journal?.release()
    this.#list = []
  }

  /** The range as it is at the call: later edits do not show in the result. */
  async read(dag: Dag, chunkSize: number, from: number, to: number): Promise<Buffer[]> {
    const parts: (Buffer[] | StoredPiece)[] = []
    const bytesOf = extentReader((journal, extent) => journal.read(extent))
    let at = from
    for (let index = this.#indexFrom(from); at < to; index++) {
      const piece = this.#list[index]
      const start = Math.min(Math.max(piece?.start ?? to, at), to)
      parts.push(zeros(start - at))
      if (piece === undefined || start === to) break
      at = Math.min(endOf(piece), to)
      const part = slice(piece, start, at)
      parts.push(part.source ? part : [part.buffer ? Buffer.from(part.buffer) : bytesOf(part)])
    }
    const stored = parts.filter((part): part is StoredPiece => !Array.isArray(part))
    const loaded = (await Promise.all(readStored(dag, stored, chunkSize))).reverse()
    return parts.flatMap((part) => (Array.isArray(part) ? part : (loaded.pop() as Buffer[])))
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
      if (piece.source) {
        const shift = piece.offset - piece.start
        const found = await holes.find(piece.source, at + shift, endOf(piece) + shift, sought)
        if (found !== undefined) return found - shift
      } else if (sought === 'data') return at
      at = endOf(piece)
    }
  }

  #enter(piece: Piece): void {
    this.#dataBytes += piece.length
    if (piece.order > this.loggedUpTo) this.unlogged.add(piece)
    if (piece.source) this.#uncounted.add(piece)
    else if (piece.buffer) this.bufferedBytes += piece.buffer.length
    else this.journalBytes += piece.length
    piece.journal?.hold()
  }

  #leave(piece: Piece): void {
    this.#dataBytes -= piece.length - (this.#holeBytes.get(piece) ?? 0)
    this.unlogged.delete(piece)
    if (piece.source) this.#uncounted.delete(piece) || this.#holeBytes.delete(piece)
    else if (piece.buffer) this.bufferedBytes -= piece.buffer.length
    else this.journalBytes -= piece.length
    piece.journal?.release()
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

/** A slice that stays, and so must keep no much larger buffer alive. */
function remainder(piece: Piece, start: number, end: number): Piece {
  const part = slice(piece, start, end)
  const isSmall = part.buffer && part.buffer.buffer.byteLength > Math.max(GROWTH * part.length, Buffer.poolSize)
  return isSmall ? { ...part, buffer: Buffer.from(part.buffer) } : part
}

export function slice(piece: Piece, start: number, end: number): Piece {
  const { order } = piece
  const length = end - start
  const skip = start - piece.start
  if (piece.source) return { start, length, order, source: piece.source, offset: piece.offset + skip }
  if (piece.journal)
    return { start, length, order, journal: piece.journal, extent: piece.extent, offset: piece.offset + skip }
  return { start, length, order, buffer: piece.buffer.subarray(skip, skip + length), isFrozen: piece.isFrozen }
}
