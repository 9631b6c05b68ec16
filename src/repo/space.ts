import { statfsSync, statSync } from 'node:fs'
import { CidfsError } from '../errors.js'
import { listPacks, packPath } from './pack-format.js'

const MAX_RESERVE_BYTES = 64 * 1024 * 1024
const RESERVE_SHARE = 0.05
const RECHECK_MS = 250

/** Writes are refused when less than this is free on a disk of that size. */
export const reserveOf = (diskBytes: number): number => Math.min(MAX_RESERVE_BYTES, diskBytes * RESERVE_SHARE)

/**
 * Refuses new file data shortly before the disk is full. The error then reaches the program that writes, and there
 * is room left to commit, to delete files and to collect.
 */
export class Space {
  readonly #packs: string
  /** Bytes that may be taken before the disk is asked again. */
  #allowance = 0
  #checkedAt = 0

  constructor(packsDirectory: string) {
    this.#packs = packsDirectory
  }

  /** `unwritten` tells how much has been accepted and is not on the disk yet. */
  claim(bytes: number, unwritten: () => number): void {
    const now = performance.now()
    if (bytes > this.#allowance || now - this.#checkedAt > RECHECK_MS) {
      const { bavail, blocks, bsize } = statfsSync(this.#packs)
      const room = bavail * bsize - reserveOf(blocks * bsize) - unwritten()
      // Half, because edits are stored as whole chunks and can take more than was claimed.
      this.#allowance = room / 2
      this.#checkedAt = now
      if (bytes > room) {
        throw new CidfsError('ENOSPC', `the disk of ${this.#packs} is full; free some space or run \`cidfs gc\``)
      }
    }
    this.#allowance -= bytes
  }

  /** The bytes in all packs. */
  used(): number {
    const sizeOf = (pack: number): number => statSync(packPath(this.#packs, pack), { throwIfNoEntry: false })?.size ?? 0
    return listPacks(this.#packs).reduce((sum, pack) => sum + sizeOf(pack), 0)
  }
}
