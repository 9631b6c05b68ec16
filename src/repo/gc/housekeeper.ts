import { setTimeout as sleep } from 'node:timers/promises'
import type { Settings } from '../../config/settings.js'
import { CidfsError, errnoOf, messageOf } from '../../errors.js'
import { readIfPresent, replaceFile } from '../durable-file.js'
import { isHeldShared } from '../file-lock.js'
import type { Repo } from '../repo.js'
import type { GcResult, Goal } from './collect.js'
import { packBytes } from './survey.js'

const CHECK_MS = 1000
/** As shares of StorageMax: the growth that is worth a collection, and how far past its due a reader may go. */
const STEP_SHARE = 0.1
const OVERSHOOT_SHARE = 0.1
/** A repo whose own data is above the watermark has to grow by this share of it before it is walked again. */
const LIVE_GROWTH = 0.25
/** What a collection on a full disk tries to leave free, so that the next is some way off. */
const HEADROOM = { bytes: 256 * 1024 * 1024, share: 0.1 }
const READER_PATIENCE_MS = 10_000
const WRITER_PATIENCE_MS = 120_000
/** For a process that keeps collection out, and may have been stopped. It is shared by all the writes that meet it. */
const LOCKED_OUT_PATIENCE_MS = 10_000
/** A collection that may find nothing waits this many times as long as the last one took. */
const REST = 20
const RETRY_MS = 30_000

/** What the last whole collection left. It is kept in the repo, so that a new process does not begin with another. */
interface Outcome {
  readonly at: number
  readonly ownBytes: number
  readonly allBytes: number
  readonly neededBytes: number
  readonly state: string
}

/** Collects unasked: when the repo passes its watermark, and when the disk runs low. */
export class Housekeeper {
  readonly #repo: Repo
  readonly #settings: Settings['datastore']
  readonly #collect: (goal: Goal) => Promise<GcResult>
  readonly #timer: NodeJS.Timeout
  #last: Outcome
  /** What the packs took after the last collection of any kind. */
  #bytesAfter = 0
  /** The cache that it left above the watermark, and who held trees then. */
  #leftInCache = 0
  #holders = ''
  #restUntil = 0
  #beganAt = 0
  #kept = { holders: '', count: 0 }
  #mostKept = 0
  #running: Promise<void> | undefined
  /** After a failure. A removal may be its cure. */
  #pause = { until: 0, removals: 0 }
  /** Whether the last collection could not begin, because another process kept it out. */
  #wasBusy = false
  #keptOutSince = Infinity
  /** The repo's state when a collection last did all that it could for a full disk. */
  #exhausted: string | undefined
  /** What was left of the cache then. */
  #neededCacheBytes = 0
  #sinceCheck = 0
  #isStopped = false

  constructor(repo: Repo, settings: Settings['datastore'], collect: (goal: Goal) => Promise<GcResult>) {
    this.#repo = repo
    this.#settings = settings
    this.#collect = collect
    this.#last = readOutcome(repo)
    this.#timer = setInterval(() => this.#check(), Math.min(CHECK_MS, settings.gcPeriodMs)).unref()
    repo.beforeCaching = (bytes) => this.#beforeCaching(bytes)
    repo.space.makeRoom = (bytes) => this.#waitForRoom(bytes)
  }

  async stop(): Promise<void> {
    this.#isStopped = true
    clearInterval(this.#timer)
    this.#repo.beforeCaching = undefined
    this.#repo.space.makeRoom = undefined
    await this.#running
  }

  get #isPaused(): boolean {
    if (this.#isStopped) return true
    return Date.now() < this.#pause.until && this.#repo.space.removals === this.#pause.removals
  }

  /** Whether another process has kept collection out for too long. Each call looks again. */
  #isLockedOut(): boolean {
    const isKeptOut = isHeldShared(this.#repo.paths.gcLock)
    this.#keptOutSince = isKeptOut ? Math.min(this.#keptOutSince, Date.now()) : Infinity
    return Date.now() > this.#keptOutSince + LOCKED_OUT_PATIENCE_MS
  }

  async #waitForRoom(bytes: number): Promise<void> {
    if (this.#isLockedOut()) return
    let isDone = false
    const deadline = Date.now() + WRITER_PATIENCE_MS
    const work = this.#makeRoom(bytes).then(() => {
      isDone = true
    })
    while (!isDone && Date.now() < deadline && !this.#isLockedOut()) await within(CHECK_MS, work)
  }

  get #step(): number {
    return this.#settings.storageMax * STEP_SHARE
  }

  get #watermark(): number {
    return (this.#settings.storageMax * this.#settings.gcWatermark) / 100
  }

  /** The size at which the cache is next looked at. */
  get #dueAt(): number {
    return Math.max(this.#watermark, this.#bytesAfter + this.#step / 2)
  }

  #check(): void {
    if (this.#keptOutSince < Infinity) this.#isLockedOut()
    if (this.#running || this.#isStopped) return
    try {
      // Even in a pause, since a part of the index that another process has removed takes room while it is open.
      this.#repo.index.refresh()
      if (this.#isPaused) return
      const { own, cache } = packBytes(this.#repo)
      this.#bytesAfter = Math.min(this.#bytesAfter, own + cache)
      const { ownBytes: most, neededBytes: needed } = this.#last
      // Somebody has collected by hand.
      if (own < most)
        this.#last = { ...this.#last, ownBytes: own, allBytes: own + cache, neededBytes: Math.min(needed, own) }
      if (this.#repo.space.room() < 0) return void this.#makeRoom(0)
      if (own + cache <= this.#watermark) return
      const { at, ownBytes, neededBytes, state } = this.#last
      const growth = Math.max(this.#step, neededBytes > this.#watermark ? neededBytes * LIVE_GROWTH : 0)
      const hasGrown = own > ownBytes + growth
      const isStale = Math.abs(Date.now() - at) >= this.#settings.gcPeriodMs && state !== stateOf(this.#repo)
      const goal = { bytes: Math.max(0, this.#watermark - this.#step), spareBytes: this.#step }
      // What a collection of the cache had to leave may be old versions, or may since have been let go.
      const hasLeftMore = this.#bytesAfter > Math.max(this.#watermark, this.#last.allBytes + growth)
      const mayBeFree =
        this.#leftInCache > this.#step && Date.now() > this.#restUntil && this.#holders !== holdersOf(this.#repo)
      if (hasGrown || hasLeftMore || isStale || (Date.now() > this.#restUntil && this.#hasLetGo()))
        void this.#run({ ...goal, cacheOnly: false })
      else if (mayBeFree || (own + cache > this.#dueAt && cache > this.#step / 2))
        void this.#run({ ...goal, cacheOnly: true })
    } catch (error) {
      if (!this.#isPaused) this.#fail(error)
    }
  }

  /** Whether much has been removed, or anything unpinned, since the last whole collection. */
  #hasLetGo(): boolean {
    const { space } = this.#repo
    const holders = holdersOf(this.#repo)
    if (holders !== this.#kept.holders) this.#kept = { holders, count: keptCount(this.#repo) }
    this.#mostKept = Math.max(this.#mostKept, this.#kept.count)
    return space.removedBytes > this.#step || this.#kept.count < this.#mostKept
  }

  /** A reader that fetches faster than the cache is dropped waits, and then does without it. */
  #beforeCaching(bytes: number): Promise<void> | undefined {
    this.#sinceCheck += bytes
    if (this.#sinceCheck < Math.min(this.#step / 8, HEADROOM.bytes / 64)) return undefined
    const isOver = (): boolean => {
      const { own, cache } = packBytes(this.#repo)
      return cache > this.#step && own + cache > this.#dueAt + this.#settings.storageMax * OVERSHOOT_SHARE
    }
    this.#check()
    const isLow = this.#repo.space.room() < 4 * bytes
    if (!isLow && !isOver()) {
      this.#sinceCheck = 0
      return undefined
    }
    const patienceMs = this.#running ? Math.max(0, this.#beganAt + READER_PATIENCE_MS - Date.now()) : READER_PATIENCE_MS
    return within(patienceMs, isLow ? this.#dropCache(4 * bytes) : this.#running).then(() => {
      if (!this.#running && !isLow) this.#check()
      if (isOver()) throw new CidfsError('ENOSPC', 'the cache is full')
    })
  }

  async #dropCache(bytes: number): Promise<void> {
    while (this.#running) await this.#running
    const { cache } = packBytes(this.#repo)
    this.#neededCacheBytes = Math.min(this.#neededCacheBytes, cache)
    if (this.#repo.space.room() >= bytes || cache - this.#neededCacheBytes <= bytes) return
    await this.#run(this.#goalToFree(bytes, true))
    if (!this.#wasBusy && this.#repo.space.room() < bytes) this.#neededCacheBytes = packBytes(this.#repo).cache
  }

  async #makeRoom(bytes: number): Promise<void> {
    const deadline = Date.now() + WRITER_PATIENCE_MS
    try {
      await this.#dropCache(bytes)
      while (this.#running) await this.#running
      if (this.#repo.space.room() >= bytes || this.#isExhausted(bytes)) return
      do await (this.#running ?? this.#run(this.#goalToFree(bytes, false)))
      while (this.#wasBusy && bytes > 0 && Date.now() < deadline && !this.#isLockedOut())
      const hasRun = !this.#wasBusy && !this.#isPaused
      if (hasRun && this.#repo.space.room() < bytes) this.#exhausted = stateOf(this.#repo)
    } catch (error) {
      this.#fail(error)
    }
  }

  /** For a writer it lapses, since leases end and versions age with no sign of it. */
  #isExhausted(bytes: number): boolean {
    return this.#exhausted === stateOf(this.#repo) && (bytes === 0 || Date.now() < this.#restUntil)
  }

  #goalToFree(bytes: number, cacheOnly: boolean): Goal {
    const { disk, paths, space } = this.#repo
    const headroom = Math.min(HEADROOM.bytes, disk.space(paths.dir).total * HEADROOM.share)
    return { bytes: Math.max(0, space.used() + space.room() - bytes - headroom), spareBytes: 0, cacheOnly }
  }

  #run(goal: Goal): Promise<void> {
    const repo = this.#repo
    const run = async (): Promise<void> => {
      this.#wasBusy = false
      if (this.#isPaused) return
      const [holders, { appendedBytes }] = [holdersOf(repo), repo.blocks.cached]
      const [{ removedBytes }, kept] = [repo.space, keptCount(repo)]
      // The owner, which may be another process, leaves alone a pack that this one holds.
      await repo.blocks.cached.release().catch(() => {})
      const { freedBytes, neededBytes, removedVersions } = await this.#collect(goal)
      repo.log.debug(`gc freed ${freedBytes} bytes, and ${removedVersions} old versions`)
      repo.index.refresh()
      const { own, cache: all } = packBytes(repo)
      // What was fetched meanwhile is not what it could not drop.
      const cache = Math.max(0, all - (repo.blocks.cached.appendedBytes - appendedBytes))
      this.#bytesAfter = own + cache
      this.#leftInCache = own + cache > this.#watermark ? cache : 0
      this.#holders = holders
      this.#restUntil = Date.now() + REST * (Date.now() - this.#beganAt)
      if (goal.cacheOnly) return
      repo.space.removedBytes -= removedBytes
      this.#mostKept = kept
      this.#last = { at: Date.now(), ownBytes: own, allBytes: own + cache, neededBytes, state: stateOf(repo) }
      await replaceFile(repo.paths.survey, JSON.stringify(this.#last), repo.disk).catch(() => {})
    }
    this.#beganAt = Date.now()
    this.#running = run()
      .catch((error) => this.#fail(error))
      .finally(() => {
        this.#running = undefined
      })
    return this.#running
  }

  #fail(error: unknown): void {
    this.#wasBusy = errnoOf(error) === 'EBUSY'
    this.#repo.log[this.#wasBusy ? 'debug' : 'warn'](messageOf(error))
    if (!this.#wasBusy) this.#pause = { until: Date.now() + RETRY_MS, removals: this.#repo.space.removals }
  }
}

/** Changes when something may have become garbage, or more has been stored. */
function stateOf(repo: Repo): string {
  const { disk, paths } = repo
  const changed = [paths.roots, paths.pins, paths.snapshots, paths.shares, paths.images]
  return JSON.stringify([packBytes(repo), changed.map((path) => disk.stat(path)?.mtimeMs), repo.space.removals])
}

const holdersOf = ({ disk, paths }: Repo): string =>
  [paths.leases, paths.pins, paths.snapshots, paths.shares, paths.images].map((path) => disk.stat(path)?.mtimeMs).join()

const keptCount = ({ disk, paths }: Repo): number =>
  [paths.pins, paths.snapshots, paths.shares, paths.images].reduce((sum, path) => sum + disk.list(path).length, 0)

function readOutcome({ disk, paths }: Repo): Outcome {
  const none = { at: 0, ownBytes: 0, allBytes: 0, neededBytes: 0, state: '' }
  try {
    return { ...none, ...JSON.parse(readIfPresent(paths.survey, disk)?.toString() ?? '{}') }
  } catch {
    return none
  }
}

/** A collection that another process runs may have stopped. */
async function within(patienceMs: number, work: Promise<void> | undefined): Promise<void> {
  const controller = new AbortController()
  await Promise.race([work, sleep(patienceMs, undefined, { signal: controller.signal, ref: false })])
  controller.abort()
}
