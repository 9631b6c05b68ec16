import { limiter } from '../ipld/scheduling.js'

/** What saving one new or changed entry stores, roughly. */
export const ENTRY_BYTES = 1024

/** Each takes twice its size in memory. */
const MAX_ASSEMBLED_CHUNKS = 32

/** What drafts take, one or all of a tree's together. */
export class Load {
  /** In memory. */
  bufferedBytes = 0
  /** In journals. */
  journalBytes = 0
  /** What describing them takes in the journal that a commit begins. */
  recordBytes = 0
  /** What folding will store, whole chunks included. */
  foldBytes = 0
  pieces = 0
  /** Full chunks on their way to the store. */
  readonly storing = new Set<Promise<void>>()
  /** Puts a chunk together in its turn, however many files are being folded. */
  readonly assemble = limiter(MAX_ASSEMBLED_CHUNKS)
}

/** The room that edits take if they are not folded. What is in memory goes to this journal, and then to the next. */
export const carriedBytesOf = (load: Pick<Load, 'bufferedBytes' | 'journalBytes' | 'recordBytes'>): number =>
  load.journalBytes + 2 * (load.bufferedBytes + load.recordBytes)
