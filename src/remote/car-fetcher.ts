import { type Log, messageOf } from '../errors.js'
import { carBlocks } from '../ipld/car-reader.js'
import { type Cid, Codec, codecOf, formatCid, inlineBlockOf, multihashOf } from '../ipld/cid.js'
import { decodeDagPb } from '../ipld/dag-pb.js'
import { mayHaveLinks } from '../ipld/links.js'
import { pacer } from '../ipld/scheduling.js'
import type { BlockStore } from '../ipld/store.js'
import { byHealth } from './failover.js'
import { RemoteFailure } from './failure.js'
import { withPatience } from './patience.js'
import { linksWithin } from './scope.js'
import { type BlockSource, type Scope, verified } from './source.js'
import { firstTimeOnly, walk } from './walk.js'

/** A CAR only saves time, so it gets little patience, and a source that fails to give one is left alone for a while. */
const PATIENCE_MS = 2000
const PAUSE_MS = 60_000
const PARALLEL_CARS = 8
/** What a CAR may hold that was not asked for, beyond as much again as was. Each block counts for at least 1 KiB. */
const WASTE_ALLOWANCE = 4 * 1024 * 1024
const MIN_WASTE = 1024
const MAX_REPEATED_BYTES = 1024 * 1024

/** Fetches many blocks in one request. Whatever it fails to get is left for requests of single blocks. */
export class CarFetcher {
  readonly #local: BlockStore
  readonly #sources: () => readonly BlockSource[]
  readonly #patienceMs: number
  readonly #log: Log
  readonly #pausedUntil = new Map<BlockSource, number>()

  constructor(local: BlockStore, sources: () => readonly BlockSource[], timeoutMs: number, log: Log) {
    this.#local = local
    this.#sources = sources
    this.#patienceMs = Math.min(PATIENCE_MS, timeoutMs / 2)
    this.#log = log
  }

  /** Walks what is here of a tree, and asks for a CAR of each part that is not. */
  async fill(root: Cid, scope: Scope, signal: AbortSignal): Promise<void> {
    const isNew = firstTimeOnly<Cid>()
    const isHere = (cid: Cid): boolean => this.#local.localSize(cid) !== undefined
    const pace = pacer()
    await walk(root, PARALLEL_CARS, async (cid) => {
      await pace()
      if (signal.aborted || !mayHaveLinks(cid)) return []
      if (isHere(cid)) {
        const block = await this.#local.get(cid)
        const links = await linksWithin(scope, cid, block)
        const missing = links.filter((link) => !isHere(link)).length
        // Shards are small, so a few may come twice. In a whole tree, one child that is here may be most of it.
        const repeatsLittle = (): boolean =>
          scope === 'entity' || missing === links.length || bytesBelow(cid, block, isHere) <= MAX_REPEATED_BYTES
        const isWorthIt = missing > Math.max(1, links.length / 2) && repeatsLittle()
        // Every listing gives this hint, so a directory that is here must not be walked for it.
        if (!isWorthIt || inlineBlockOf(cid)) return scope === 'all' ? links.filter(isNew) : []
      }
      await this.#fetch(cid, scope, signal)
      return []
    })
  }

  async #fetch(root: Cid, scope: Scope, outer: AbortSignal): Promise<void> {
    const mayAsk = (source: BlockSource): boolean =>
      source.health.busyForMs === 0 && performance.now() >= (this.#pausedUntil.get(source) ?? 0)
    // Only the first choice: a CID is not shown to the next source before this one has been asked for it.
    const present = byHealth(this.#sources()).filter((candidate) => candidate.isAttached !== false)
    // Beside the peer, a source must have shown that it is alive before anything waits for its CAR.
    const isRace = present.some(({ isAlongside }) => isAlongside)
    const source = isRace ? present.find(({ health }) => health.isLeading) : present[0]
    if (source === undefined || !mayAsk(source)) return
    try {
      await withPatience(this.#patienceMs, outer, async (signal, progress) => {
        const car = source.getCar(root, scope, signal, progress)
        if (car !== undefined) await this.#take(car, root, scope, progress)
      })
    } catch (error) {
      if (outer.aborted) return
      if (error instanceof RemoteFailure && error.kind === 'busy') source.health.failed(error)
      this.#pausedUntil.set(source, performance.now() + PAUSE_MS)
      this.#log.debug(`no CAR of ${formatCid(root)} from ${source.name}: ${messageOf(error)}`)
    }
  }

  /** Stores only blocks that a verified parent links to. */
  async #take(car: AsyncIterable<Buffer>, root: Cid, scope: Scope, progress: () => void): Promise<void> {
    const wanted = new Map<string, Cid>()
    const isNew = firstTimeOnly<Cid>()
    const want = async (cid: Cid): Promise<void> => {
      if (!isNew(cid)) return
      const inline = inlineBlockOf(cid)
      if (inline === undefined) wanted.set(multihashOf(cid), cid)
      else for (const link of await linksWithin(scope, cid, inline)) await want(link)
    }
    await want(root)
    let allowance = WASTE_ALLOWANCE
    for await (const { cid: label, bytes } of carBlocks(car)) {
      const cid = wanted.get(multihashOf(label))
      allowance += cid === undefined ? -Math.max(MIN_WASTE, bytes.length) : bytes.length
      if (allowance < 0) throw new RemoteFailure('broken', 'its CAR is full of blocks that were not asked for')
      if (cid === undefined) continue
      wanted.delete(multihashOf(cid))
      for (const link of await linksWithin(scope, cid, await verified(cid, bytes))) await want(link)
      await this.#local.put(cid, bytes)
      if (wanted.size === 0) return
      progress()
    }
    throw new RemoteFailure('missing', 'its CAR is incomplete')
  }
}

/** The size of the chosen children's trees, as their parent states it. */
function bytesBelow(cid: Cid, block: Buffer, isChosen: (link: Cid) => boolean): number {
  if (codecOf(cid) !== Codec.dagPb) return Number.POSITIVE_INFINITY
  return decodeDagPb(block).links.reduce((sum, link) => sum + (isChosen(link.cid) ? link.tsize : 0), 0)
}
