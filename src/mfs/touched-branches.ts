import type { FileLayout } from '../config/settings.js'

/** In a branch of a file, with the size that goes with it. */
export const LINK_BYTES = 64
const MAX_LEVELS = 64

/** The most that one branch of a file of that size takes. */
export function branchBytesOf({ chunkSize, maxLinks }: FileLayout, size: number): number {
  return size > chunkSize ? Math.min(Math.ceil(size / chunkSize), maxLinks) * LINK_BYTES : 0
}

/** The branches above a file's edits, each of which a fold stores again. Scattered in a huge file, they can outweigh the data. */
export class TouchedBranches {
  readonly #layout: FileLayout
  readonly #keys = new Set<number>()

  constructor(layout: FileLayout) {
    this.#layout = layout
  }

  get count(): number {
    return this.#keys.size
  }

  /** Whether the lowest above a position is among them. */
  has(position: number): boolean {
    const { chunkSize, maxLinks } = this.#layout
    return this.#keys.has(Math.floor(position / (chunkSize * maxLinks)) * MAX_LEVELS)
  }

  add(position: number, fileSize: number): void {
    const { chunkSize, maxLinks } = this.#layout
    for (let level = 0, span = chunkSize * maxLinks; ; level++, span *= maxLinks) {
      this.#keys.add(Math.floor(position / span) * MAX_LEVELS + level)
      if (span >= fileSize) return
    }
  }

  /** Drops those that lie past a new end. */
  cut(size: number): void {
    const { chunkSize, maxLinks } = this.#layout
    for (const key of this.#keys) {
      const span = chunkSize * maxLinks ** (1 + (key % MAX_LEVELS))
      if (Math.floor(key / MAX_LEVELS) * span >= size) this.#keys.delete(key)
    }
  }

  addAll(other: TouchedBranches): void {
    for (const key of other.#keys) this.#keys.add(key)
  }
}
