import { crc32 } from 'node:zlib'
import { LRUCache } from 'lru-cache'
import type { Cid } from '../ipld/cid.js'
import type { BlockStore } from '../ipld/store.js'

export const PIECE_BYTES = 32 * 1024
/** About 8 MB, which covers 20 GiB of default chunks. */
const MAX_BLOCKS = 20_000

/**
 * Checksums of the pieces of large raw blocks that have passed their hash. With them a small read that comes back to
 * a block costs one piece and not the whole, and a flipped bit is still caught.
 */
export class PieceSums {
  readonly #sums = new LRUCache<Cid, number[]>({ maxSize: MAX_BLOCKS, sizeCalculation: () => 1 })

  learn(cid: Cid, verified: Buffer): void {
    if (this.#sums.has(cid)) return
    const sums: number[] = []
    for (let at = 0; at < verified.length; at += PIECE_BYTES) sums.push(crc32(verified.subarray(at, at + PIECE_BYTES)))
    this.#sums.set(cid, sums)
  }

  /** A range within a block. Undefined if the whole block has to be read instead. */
  read(store: BlockStore, cid: Cid, from: number, to: number): Buffer | undefined {
    const sums = this.#sums.get(cid)
    const first = Math.floor(from / PIECE_BYTES)
    const start = first * PIECE_BYTES
    const bytes = sums && store.getUnverifiedRange?.(cid, start, Math.ceil(to / PIECE_BYTES) * PIECE_BYTES)
    if (bytes === undefined || bytes.length < to - start) return undefined
    for (let at = 0; at < bytes.length; at += PIECE_BYTES) {
      if (crc32(bytes.subarray(at, at + PIECE_BYTES)) !== sums?.[first + at / PIECE_BYTES]) return undefined
    }
    return bytes.subarray(from - start, to - start)
  }
}
