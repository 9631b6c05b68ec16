import type { Content } from '../unixfs/file-blocks.js'
import type { Gap } from './fold.js'
import { endOf, type Piece, type Pieces, slice } from './pieces.js'

/** Each commit copies them to the next journal. */
const MAX_EDITS = 20_000
/** Larger writes replace about as many pieces as they add. */
const SMALL_WRITE_BYTES = 4096

/** The chunks that a fold could not read, and whose edits it had to leave as pieces. */
export class StuckChunks {
  /** What that fold stored, with zeros for them. */
  readonly partial: Content
  readonly numbers: ReadonlySet<number>
  pieceCount = 0
  readonly #gaps: readonly Gap[]
  readonly #chunkSize: number
  #editCount = 0

  constructor(partial: Content, gaps: readonly Gap[], chunkSize: number) {
    this.partial = partial
    this.numbers = new Set(gaps.map(({ from }) => from / chunkSize))
    this.#gaps = gaps.toSorted((a, b) => a.from - b.from)
    this.#chunkSize = chunkSize
  }

  /** Copies what lies in them, and is no newer than the fold. */
  carry(old: Pieces, next: Pieces, upTo: number): void {
    for (const { from, to } of this.#gaps) {
      for (const piece of old.within(from, to)) {
        if (piece.order > upTo) continue
        next.put(slice(piece, Math.max(piece.start, from), Math.min(endOf(piece), to)))
        this.pieceCount++
        if (!piece.source) this.#editCount++
      }
    }
  }

  /** Whether a position is inside one, where an edit can do no more harm. */
  surround(position: number): boolean {
    return position % this.#chunkSize > 0 && this.numbers.has(Math.floor(position / this.#chunkSize))
  }

  /** Whether a write would add to too many edits. One that may mend the damage lifts that until the next fold. */
  refuse(pieces: Pieces, from: number, to: number): boolean {
    if (this.#editCount <= MAX_EDITS || !this.numbers.has(Math.floor(from / this.#chunkSize))) return false
    const isDamaged = (piece: Piece): boolean => piece.journal !== undefined && !piece.journal.readIfSound(piece.extent)
    if (to - from < SMALL_WRITE_BYTES && ![...pieces.within(from, to)].some(isDamaged)) return true
    this.#editCount = 0
    return false
  }
}
