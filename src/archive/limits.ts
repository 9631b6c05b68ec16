/** What an archive, or all the layers of an image together, may expand to. */
export interface Limits {
  /** Directories that are only implied count too. */
  readonly maxEntries?: number | undefined
  /** In bytes: of the uncompressed stream, and of the files with their holes. */
  readonly maxSize?: number | undefined
}

export const DEFAULT_LIMITS = { maxEntries: 10_000_000, maxSize: 2 ** 40 } as const
