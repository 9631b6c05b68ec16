import { errnoOf } from '../../errors.js'
import { Codec, multihashOf, sha256Cid } from '../../ipld/cid.js'
import { sha256Now } from '../../ipld/sha256.js'
import { keyOf, type Location } from '../index/run-format.js'
import { OffsetSet } from '../offset-set.js'
import { type Frame, scanPack } from '../pack-format.js'
import type { Repo } from '../repo.js'
import type { Live } from './marks.js'

const DIGEST_BYTES = 32

export interface LiveBlock extends Frame {
  /** For one that is damaged: the sums of its pieces from when it was not, which may be none. */
  readonly oldSums?: Buffer
}

/**
 * The blocks to copy out of one pack. A scan passes over those that are damaged, and `findStrays` then adds them, so
 * that one of them does not keep a whole pack. Whoever copies must count: a block that cannot be had is left out.
 */
export class LiveBlocks {
  readonly count: number
  readonly #repo: Repo
  readonly #pack: number
  readonly #fd: number
  readonly #live: Live
  readonly #seen = new OffsetSet()
  /** In the order of the pack. */
  #strays: { readonly key: string; readonly location: Location }[] = []

  constructor(repo: Repo, pack: number, fd: number, live: Live) {
    this.count = live.offsets.size
    this.#repo = repo
    this.#pack = pack
    this.#fd = fd
    this.#live = live
  }

  /** In order. */
  async *between(from: number, to: number): AsyncGenerator<LiveBlock> {
    let next = this.#strays.findIndex(({ location }) => location.offset > from)
    const offsetOfNext = (): number => this.#strays[next]?.location.offset ?? Infinity
    for await (const frame of scanPack(this.#repo.disk, this.#fd, from, to, { passesBadSectors: true })) {
      if (!this.#live.offsets.has(frame.offset)) continue
      for (; offsetOfNext() < frame.offset; next++) yield* this.strays(next, next + 1)
      if (offsetOfNext() === frame.offset) next++
      this.#seen.add(frame.offset)
      yield frame
    }
    for (; offsetOfNext() <= to; next++) yield* this.strays(next, next + 1)
  }

  /** Call it after a scan of the whole pack. */
  async findStrays(): Promise<void> {
    const found = new Map<number, { key: string; location: Location }>()
    await this.#repo.index.scan((location, key) => {
      const { pack, offset } = location
      if (pack === this.#pack && this.#live.offsets.has(offset) && !this.#seen.has(offset))
        found.set(offset, { key: key(), location })
    })
    this.#strays = [...found.values()].sort((a, b) => a.location.offset - b.location.offset)
  }

  /** All of them, or a run by their order. */
  async *strays(first?: number, end?: number): AsyncGenerator<LiveBlock> {
    const { reader } = this.#repo
    for (const { key, location } of this.#strays.slice(first, end)) {
      const { offset } = location
      const bytes = await reader.read(location).catch((error) => {
        if (errnoOf(error) !== 'EIO') throw error
      })
      if (bytes === undefined) continue
      // The index goes by the end of the hash alone, so any CID that ends so will do.
      const cid = sha256Cid(1, Codec.raw, sha256Now(bytes))
      if (keyOf(multihashOf(cid)) === key) yield { cid, offset, bytes }
      else
        yield {
          cid: sha256Cid(1, Codec.raw, key.padStart(DIGEST_BYTES, '\0')),
          offset,
          bytes,
          oldSums: reader.sumsAt(location),
        }
    }
  }
}
