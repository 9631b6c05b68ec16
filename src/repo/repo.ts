import { closeSync } from 'node:fs'
import { during, type Log, messageOf, silentLog } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { coalesce } from '../ipld/scheduling.js'
import { LocalBlocks } from './blocks.js'
import { type Disk, systemDisk } from './disk.js'
import { openLocked } from './file-lock.js'
import { History } from './history.js'
import { BlockIndex } from './index/block-index.js'
import { prepareRepo } from './layout.js'
import { isCachePack, packPath } from './pack-format.js'
import { PackReader } from './pack-reader.js'
import { type Packs, stampLoss } from './packs.js'
import type { RepoPaths } from './paths.js'
import { Pins } from './pins.js'
import { recoverPacks } from './recover.js'
import { Roots } from './roots.js'
import { Shelf } from './shelf.js'
import { Space } from './space.js'

const MiB = 1024 * 1024
const PACK_BYTES = 256 * MiB
/** The cache is dropped a pack at a time, so its packs are a small part of what it may take. */
const CACHE_PACK = { share: 1 / 32, min: MiB / 4, max: 32 * MiB }
const MAX_MENDS = 5

export interface RepoOptions {
  readonly hashOnRead?: boolean
  readonly storageMax?: number
  readonly log?: Log
  readonly disk?: Disk
  /** The size at which a pack takes no more. */
  readonly packBytes?: number
}

/** Blocks, and the names that keep them, on this machine. */
export class Repo implements Packs {
  readonly disk: Disk
  readonly paths: RepoPaths
  readonly log: Log
  readonly packBytes: number
  readonly space: Space
  readonly index: BlockIndex
  readonly reader: PackReader
  readonly blocks: LocalBlocks
  readonly roots: Roots
  readonly pins: Pins
  readonly snapshots: Shelf
  readonly shares: Shelf
  readonly images: Shelf
  readonly history: History
  /** Set by whoever collects by itself. A block is cached once the promise resolves, and not if it rejects. */
  beforeCaching: ((bytes: number) => Promise<void> | undefined) | undefined
  /** Set after a failure that left the pending blocks' bytes elsewhere, as in a journal, so they need not fail `close`. */
  mayDropPending = false
  readonly #openLock: number
  #stampedFaults = 0

  /** Creates the repo on first use, and recovers from a crash. The caller closes it. */
  static async open(directory: string, options: RepoOptions = {}): Promise<Repo> {
    const { disk = systemDisk } = options
    const paths = await prepareRepo(directory, disk)
    const repo = new Repo(disk, paths, await openLocked(paths.openLock, 'shared'), options)
    try {
      await repo.#mend(false)
    } catch (error) {
      await repo.close().catch(() => {})
      throw during(`cannot open the repo ${paths.dir}`, error)
    }
    repo.blocks.heal = () => repo.#heal()
    repo.index.onFault = repo.blocks.heal
    repo.space.restore({ mayShrink: false })
    return repo
  }

  private constructor(disk: Disk, paths: RepoPaths, openLock: number, options: RepoOptions) {
    const { hashOnRead = true, storageMax = Infinity, log = silentLog, packBytes = PACK_BYTES } = options
    const cachePackBytes = Math.min(Math.max(storageMax * CACHE_PACK.share, CACHE_PACK.min), CACHE_PACK.max, packBytes)
    this.disk = disk
    this.paths = paths
    this.log = log
    this.packBytes = packBytes
    this.#openLock = openLock
    this.space = new Space(disk, paths)
    this.index = new BlockIndex(disk, paths, this.space)
    this.reader = new PackReader(disk, paths, (pack) => this.#noteUse(pack))
    this.blocks = new LocalBlocks(this, { hashOnRead, packBytes, cachePackBytes })
    this.roots = new Roots(this, this.blocks)
    this.pins = new Pins(disk, paths.pins, this.blocks)
    this.snapshots = new Shelf(disk, paths.snapshots, this.blocks)
    this.shares = new Shelf(disk, paths.shares, this.blocks)
    this.images = new Shelf(disk, paths.images, this.blocks)
    this.history = new History(disk, paths.history)
  }

  /** Stores a verified block that was fetched. Fails when there is no room, which need not fail the read. */
  async cache(cid: Cid, bytes: Buffer): Promise<void> {
    await this.beforeCaching?.(bytes.length)
    if (!this.space.mayCache(bytes.length)) throw this.space.full()
    await this.blocks.putCached(cid, bytes)
  }

  /** On return the index names every durable block, so that a miss can be trusted while `index.faults` stays as it is. */
  readonly mendIndex = coalesce(() => this.#mend(true))

  async close(): Promise<void> {
    try {
      await this.blocks.healing
      await this.blocks.cached.close().catch(() => {})
      await this.blocks.own.close().catch((error) => (this.mayDropPending ? undefined : Promise.reject(error)))
    } finally {
      this.index.onFault = undefined
      await this.index.close()
      this.reader.closeIdle()
      closeSync(this.#openLock)
    }
  }

  async #mend(thorough: boolean): Promise<void> {
    for (let round = 1; ; round++) {
      const { faults } = this.index
      try {
        await recoverPacks(this, this.log, { thorough })
        // A part of the index that is built again leaves out the damaged blocks.
        if (this.#stampedFaults < this.index.faults) stampLoss(this)
        this.#stampedFaults = this.index.faults
        if (this.index.faults === faults) return
        throw new Error('the index keeps failing')
      } catch (error) {
        if (this.index.faults === faults || round === MAX_MENDS)
          throw during('cannot bring the index up to date', error)
      }
    }
  }

  #heal(): void {
    const healing: Promise<void> = this.mendIndex()
      .then(
        () => false,
        (error) => {
          if (!this.blocks.isUnhealed) this.log.warn(messageOf(error))
          return true
        },
      )
      .then((hasFailed) => {
        this.blocks.isUnhealed = hasFailed
        if (this.blocks.healing === healing) this.blocks.healing = undefined
      })
    this.blocks.healing = healing
  }

  /** A cache pack's time of last change says when it was last used, to every process. */
  #noteUse(pack: number): void {
    try {
      if (isCachePack(pack) && !this.blocks.isDoomed) this.disk.touch(packPath(this.paths.packs, pack))
    } catch {
      // It is dropped a little early.
    }
  }
}
