/** What saving one new or changed entry stores, roughly. */
export const ENTRY_BYTES = 1024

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
}
