import { CidfsError, errnoOf, type Log, messageOf } from '../errors.js'
import { type Cid, formatCid, multihashOf } from '../ipld/cid.js'
import { canVerify } from '../ipld/hash.js'
import type { Loan } from '../ipld/loan.js'
import type { BlockStore } from '../ipld/store.js'
import type { Repo } from '../repo/repo.js'
import { CarFetcher } from './car-fetcher.js'
import { type Attempt, firstAnswer } from './failover.js'
import { ATTACH_ADVICE, type RemoteFailure } from './failure.js'
import { fetchBlockwise } from './fetch-blockwise.js'
import { SharedWork } from './patience.js'
import type { BlockSource, Scope } from './source.js'

/** The kernel repeats a read that fails, which would double the wait for the error. */
const TIMEOUT_STANDS_MS = 500
const AWAY_WARNING_MS = 60_000

/** A block that a read is waiting for. */
export interface Wait {
  readonly cid: string
  readonly ms: number
  readonly asking: string[]
}

/** The repo's blocks, and behind them the remotes. What is fetched is verified, then kept until the next collection. */
export class FetchingStore implements BlockStore {
  readonly #repo: Repo
  readonly #sources: () => readonly BlockSource[]
  readonly #timeoutMs: number
  readonly #log: Log
  readonly #cars: CarFetcher
  readonly #fetches = new SharedWork<Buffer>()
  readonly #timedOut = new Map<string, CidfsError>()
  readonly #hints = new SharedWork<void>()
  readonly #waits = new Set<{ readonly cid: Cid; readonly since: number; readonly asking: Set<BlockSource> }>()
  readonly #warnedAt = new Map<BlockSource, number>()

  constructor(repo: Repo, sources: () => readonly BlockSource[], timeoutMs: number, log: Log) {
    this.#repo = repo
    this.#sources = sources
    this.#timeoutMs = timeoutMs
    this.#log = log
    const cache: BlockStore = {
      get: (cid) => repo.blocks.get(cid),
      localSize: (cid) => repo.blocks.localSize(cid),
      put: (cid, bytes) => this.#repo.cache(cid, bytes),
    }
    this.#cars = new CarFetcher(cache, sources, timeoutMs, log)
  }

  localSize(cid: Cid): number | undefined {
    return this.#repo.blocks.localSize(cid)
  }

  getNow(cid: Cid): Buffer | undefined {
    return this.#repo.blocks.getNow(cid)
  }

  getRangeNow(cid: Cid, size: number, from: number, to: number): Buffer | undefined {
    return this.#repo.blocks.getRangeNow(cid, size, from, to)
  }

  getRange(cid: Cid, size: number, from: number, to: number, loan: Loan): Promise<Buffer | undefined> {
    return this.#repo.blocks.getRange(cid, size, from, to, loan)
  }

  mayBeFormat1(cid?: Cid): boolean {
    return this.#repo.blocks.mayBeFormat1(cid)
  }

  isOwn(cid: Cid): boolean {
    return this.#repo.blocks.isOwn(cid)
  }

  put(cid: Cid, bytes: Buffer): Promise<void> {
    return this.#repo.blocks.put(cid, bytes)
  }

  async get(cid: Cid, signal?: AbortSignal): Promise<Buffer> {
    let damage: unknown
    try {
      const bytes = await this.#repo.blocks.tryGet(cid)
      if (bytes !== undefined) return bytes
    } catch (error) {
      damage = error
    }
    try {
      return await this.#fetches.run(multihashOf(cid), signal, (shared) => this.#fetch(cid, shared))
    } catch (error) {
      throw errnoOf(error) === 'EINTR' ? error : (damage ?? error)
    }
  }

  async fetchAhead(cid: Cid, scope: Scope, signal?: AbortSignal): Promise<void> {
    try {
      await this.#hints.run(scope + cid, signal, (shared) => this.#fetchAhead(cid, scope, shared))
    } catch (error) {
      this.#log.debug(`fetching ahead of ${formatCid(cid)}: ${messageOf(error)}`)
    }
  }

  waits(): Wait[] {
    return Array.from(this.#waits, ({ cid, since, asking }) => ({
      cid: formatCid(cid),
      ms: Math.round(performance.now() - since),
      asking: Array.from(asking, ({ name }) => name),
    }))
  }

  /** Interrupts everything under way. */
  async close(): Promise<void> {
    await Promise.all([this.#fetches.abortAll(), this.#hints.abortAll()])
  }

  async #fetchAhead(root: Cid, scope: Scope, signal: AbortSignal): Promise<void> {
    const peer = this.#sources().find(({ isAlongside }) => isAlongside)
    // The race for the root shows who has the tree.
    if (peer !== undefined && this.localSize(root) === undefined) await this.get(root, signal)
    await (peer?.health.isLeading ? fetchBlockwise(this, root, scope, signal) : this.#cars.fill(root, scope, signal))
  }

  #ask(cid: Cid, signal: AbortSignal): Promise<Buffer> {
    const wait = { cid, since: performance.now(), asking: new Set<BlockSource>() }
    const attempt: Attempt<BlockSource, Buffer> = (source, inner, progress) => {
      wait.asking.add(source)
      return source.getBlock(cid, inner, progress).finally(() => wait.asking.delete(source))
    }
    const onAway = (source: BlockSource, { message }: RemoteFailure): void => {
      if (performance.now() - (this.#warnedAt.get(source) ?? Number.NEGATIVE_INFINITY) < AWAY_WARNING_MS) return
      this.#warnedAt.set(source, performance.now())
      this.#log.warn(`${source.name} is away (${message}); waiting up to ${this.#timeoutMs / 1000} s for it`)
    }
    this.#waits.add(wait)
    const answer = firstAnswer(this.#sources(), this.#timeoutMs, signal, attempt, { onAway })
    return answer.finally(() => this.#waits.delete(wait))
  }

  async #fetch(cid: Cid, signal: AbortSignal): Promise<Buffer> {
    if (!canVerify(multihashOf(cid))) {
      throw new CidfsError('EIO', `block ${formatCid(cid)} uses an unsupported hash function or a short digest`)
    }
    const standing = this.#timedOut.get(cid)
    if (standing !== undefined) throw standing
    let bytes: Buffer
    try {
      bytes = await this.#ask(cid, signal)
    } catch (error) {
      if (errnoOf(error) === 'EINTR') throw error
      const message = `cannot fetch block ${formatCid(cid)} (${messageOf(error)}); ${ATTACH_ADVICE} that has it`
      const failure = new CidfsError(errnoOf(error), message)
      if (failure.code === 'ETIMEDOUT') {
        this.#timedOut.set(cid, failure)
        setTimeout(() => this.#timedOut.delete(cid), TIMEOUT_STANDS_MS).unref()
      }
      throw failure
    }
    // A full disk need not stop a read.
    await this.#repo.cache(cid, bytes).catch((error) => this.#log.debug(`not cached: ${messageOf(error)}`))
    return bytes
  }
}
