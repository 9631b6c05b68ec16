import { LRUCache } from 'lru-cache'
import { CidfsError, errnoOf } from '../errors.js'
import { type Cid, formatCid, inlineBlockOf, multihashOf } from '../ipld/cid.js'
import type { Loan } from '../ipld/loan.js'
import { OFF_THREAD_BYTES } from '../ipld/scheduling.js'
import { type BlockStore, MAX_BLOCK_BYTES } from '../ipld/store.js'
import { Appender } from './appender.js'
import type { Location } from './index/run-format.js'
import { type Hold, Lease } from './lease.js'
import { isCachePack } from './pack-format.js'
import { type Packs, stampLoss } from './packs.js'

/** How many stored copies are remembered to have been compared a moment ago, for files that repeat a chunk. */
const COMPARED = { max: 1024, ttl: 1000 }

export interface BlockOptions {
  readonly hashOnRead: boolean
  /** The sizes at which packs take no more. */
  readonly packBytes: number
  readonly cachePackBytes: number
}

/** The blocks on this machine. Any number of processes read and add at once, each appending to its own pack. */
export class LocalBlocks implements BlockStore {
  /** While this process collects: whether a pack is being collected, so that its blocks cannot be counted on. */
  isDoomed: ((pack: number) => boolean) | undefined
  /** Set while the index is being made whole again. It never rejects. */
  healing: Promise<void> | undefined
  /** Whether the last try to mend the index failed. The next miss tries again. */
  isUnhealed = false
  /** Starts that. */
  heal: (() => void) | undefined
  readonly own: Appender
  readonly cached: Appender
  readonly #packs: Packs
  readonly #hashOnRead: boolean
  readonly #compared = new LRUCache<string, Location>(COMPARED)
  #lease: Lease | undefined
  #leaseUsers = 0
  #isUpgraded: boolean | undefined

  constructor(packs: Packs, options: BlockOptions) {
    this.#packs = packs
    this.#hashOnRead = options.hashOnRead
    this.own = new Appender(packs, 'save', options.packBytes)
    this.cached = new Appender(packs, 'cache', options.cachePackBytes)
    this.own.beforeIndexing = (blocks) => this.#lease?.add(blocks.map((block) => block.cid))
    packs.space.debts.add(() => ({
      all: this.own.queuedBytes + this.cached.queuedBytes,
      carried: this.own.queuedBytes,
      next: this.own.queuedBytes,
    }))
  }

  localSize(cid: Cid): number | undefined {
    const found = inlineBlockOf(cid) ?? this.#find(multihashOf(cid))
    if (found !== undefined) return found.length
    this.#packs.index.refresh()
    return this.#find(multihashOf(cid))?.length
  }

  getNow(cid: Cid): Buffer | undefined {
    const multihash = multihashOf(cid)
    const location = this.#find(multihash)
    if (location === undefined || location.length >= OFF_THREAD_BYTES) return undefined
    const { reader } = this.#packs
    try {
      if (location.bytes !== undefined) return location.bytes
      const bytes = reader.readNow(location)
      return bytes && (!this.#hashOnRead || reader.isSoundNow(multihash, location, bytes)) ? bytes : undefined
    } catch {
      // Whatever went wrong, `tryGet` finds it again and deals with it.
      return undefined
    }
  }

  getRangeNow(cid: Cid, size: number, from: number, to: number): Buffer | undefined {
    const multihash = multihashOf(cid)
    const location = this.#find(multihash)
    try {
      if (location?.length !== size) return undefined
      return location.bytes?.subarray(from, to) ?? this.#packs.reader.readRangeNow(multihash, location, from, to)
    } catch {
      return undefined
    }
  }

  async getRange(cid: Cid, size: number, from: number, to: number, loan: Loan): Promise<Buffer | undefined> {
    const multihash = multihashOf(cid)
    const location = this.#find(multihash)
    if (location?.length !== size) return undefined
    if (location.bytes !== undefined) return location.bytes.subarray(from, to)
    return this.#packs.reader.readRange(multihash, location, from, to, loan).catch(() => undefined)
  }

  mayBeFormat1(cid?: Cid): boolean {
    const { disk, paths } = this.#packs
    this.#isUpgraded ??= disk.stat(paths.upgraded) !== undefined
    return this.#isUpgraded && (cid === undefined || this.#isInOwnPack(multihashOf(cid)))
  }

  /** False while the index is in doubt, when a miss says nothing. */
  isOwn(cid: Cid): boolean {
    return !this.isUnhealed && this.#isInOwnPack(multihashOf(cid))
  }

  async get(cid: Cid): Promise<Buffer> {
    const bytes = await this.tryGet(cid)
    if (bytes !== undefined) return bytes
    throw new CidfsError('EIO', `block ${formatCid(cid)} is not in the repo; import it, or use --kubo or --gateway`)
  }

  /** Undefined if the block is not here. Throws EIO if it is here and no copy of it is sound. */
  async tryGet(cid: Cid, verify = this.#hashOnRead): Promise<Buffer | undefined> {
    const inline = inlineBlockOf(cid)
    if (inline !== undefined) return inline
    const { index, reader } = this.#packs
    const multihash = multihashOf(cid)
    const failed: Location[] = []
    const others: Location[] = []
    const isUntried = (location: Location): boolean => !isAmong(failed, location)
    const copies = (): Located[] => [...this.#pending(multihash), ...index.copies(multihash)]
    let cause: unknown
    let mayBeElsewhere = this.isUnhealed
    for (let location = this.#find(multihash); ; ) {
      if (location === undefined) {
        // Another process may have added it, or moved it.
        index.refresh()
        location = copies().find(isUntried)
      }
      if (location === undefined && index.mayHaveMoved) {
        index.mayHaveMoved = false
        mayBeElsewhere ||= this.#isCollectedElsewhere()
        // That collection may have ended just now.
        index.refresh()
        location = copies().find(isUntried)
      }
      if (location === undefined && mayBeElsewhere) {
        // A collection on a full disk moves blocks before it says where to.
        mayBeElsewhere = false
        this.heal?.()
      }
      if (location === undefined && this.healing) {
        await this.healing
        location = copies().find(isUntried)
      }
      if (location === undefined) break
      try {
        if (location.bytes !== undefined) return location.bytes
        const bytes = await reader.read(location)
        mayBeElsewhere ||= bytes === undefined
        if (bytes !== undefined && (!verify || (await reader.isSound(multihash, location, bytes)))) return bytes
        if (bytes !== undefined && (await reader.isAnotherBlock(location, bytes))) others.push(location)
      } catch (error) {
        mayBeElsewhere ||= errnoOf(error) === 'ENOENT'
        cause = error
      }
      failed.push(location)
      location = undefined
    }
    if (copies().every((copy) => isAmong(others, copy))) return undefined
    throw new CidfsError('EIO', `block ${formatCid(cid)} is damaged on disk; run \`cidfs fsck\``, { cause })
  }

  async put(cid: Cid, bytes: Buffer): Promise<void> {
    checkSize(cid, bytes)
    for (let wait = this.own.backlog(); wait; wait = this.own.backlog()) await wait
    const multihash = multihashOf(cid)
    if (inlineBlockOf(cid) !== undefined || this.own.pending.has(multihash)) return
    for (const copy of this.#packs.index.copies(multihash)) {
      if (isCachePack(copy.pack) || this.isDoomed?.(copy.pack)) continue
      if ((await this.#holds(multihash, copy, bytes)) && this.#willStay(cid, copy)) return
    }
    if (!this.own.pending.has(multihash)) this.own.append(cid, bytes)
  }

  /** The same for a block that was fetched, which goes first when room is needed. */
  async putCached(cid: Cid, bytes: Buffer): Promise<void> {
    checkSize(cid, bytes)
    for (let wait = this.cached.backlog(); wait; wait = this.cached.backlog()) await wait
    const multihash = multihashOf(cid)
    let isCure = false
    for (const copy of this.#packs.index.copies(multihash)) {
      const holds = await this.#holds(multihash, copy, bytes)
      if (holds && !this.isDoomed?.(copy.pack)) return
      isCure ||= !holds && (await this.#isThere(copy))
    }
    if (inlineBlockOf(cid) !== undefined || this.#pending(multihash).length > 0) return
    this.cached.append(cid, bytes)
    // A collection that remembers the damaged copy must look again, once it can find this one.
    if (isCure) await this.cached.sync().then(() => stampLoss(this.#packs))
  }

  /** Makes every block put before the call durable, and visible to other processes. */
  readonly sync = async (): Promise<void> => {
    await Promise.all([this.own.sync(), this.cached.sync()])
  }

  /** For new data that is to depend on blocks which may just have been fetched: `areHere`, and they will stay. */
  readonly areDurablyHere = async (areHere: () => Promise<boolean>): Promise<boolean> => {
    const { losses } = this.cached
    if (!(await areHere())) return false
    if (this.cached.pending.size > 0) await this.cached.sync().catch(() => {})
    return this.cached.losses === losses
  }

  /**
   * Runs `work` safe from collection: every block that it puts, and every tree that it passes to `hold`, stays until
   * it ends. Pin the result before returning.
   */
  async withLease<T>(work: (hold: Hold) => Promise<T>): Promise<T> {
    this.#lease ??= new Lease(this.#packs)
    const lease = this.#lease
    this.#leaseUsers++
    try {
      return await work(lease.hold)
    } finally {
      if (--this.#leaseUsers === 0) {
        this.#lease = undefined
        lease.end()
      }
    }
  }

  /** Whether another process has begun a collection, and not written all that it has moved to the index. */
  #isCollectedElsewhere(): boolean {
    const { disk, paths } = this.#packs
    return this.isDoomed === undefined && disk.stat(paths.collecting) !== undefined
  }

  #isInOwnPack(multihash: string): boolean {
    return this.own.pending.has(multihash) || this.#packs.index.copies(multihash).some(({ pack }) => !isCachePack(pack))
  }

  #pending(multihash: string): Located[] {
    const block = this.own.pending.get(multihash) ?? this.cached.pending.get(multihash)
    return block ? [block] : []
  }

  #find(multihash: string): Located | undefined {
    return this.own.pending.get(multihash) ?? this.cached.pending.get(multihash) ?? this.#packs.index.find(multihash)
  }

  /** Whether a stored copy still has the right bytes. */
  async #holds(multihash: string, copy: Location, bytes: Buffer): Promise<boolean> {
    const known = this.#compared.get(multihash)
    if (known?.pack === copy.pack && known.offset === copy.offset) return true
    const stored = await this.#packs.reader.read(copy).catch(() => undefined)
    if (!stored?.equals(bytes) || !this.#packs.reader.hasSoundFrame(multihash, copy)) return false
    if (bytes.length >= OFF_THREAD_BYTES) this.#compared.set(multihash, copy)
    return true
  }

  /** False for a copy that has been collected. */
  #isThere(copy: Location): Promise<boolean> {
    return this.#packs.reader.read(copy).then(Boolean, (error) => errnoOf(error) === 'EIO')
  }

  #willStay(cid: Cid, copy: Location): boolean {
    const { index } = this.#packs
    const isPresent = (): boolean => isAmong(index.copies(multihashOf(cid)), copy)
    if (this.isDoomed?.(copy.pack)) return false
    if (this.#lease === undefined) return isPresent()
    return this.#lease.tryAdd(cid, () => {
      index.refresh()
      return isPresent()
    })
  }
}

/** `bytes` is set until the block has been written. */
type Located = Location & { bytes?: Buffer | undefined }

const isAmong = (locations: readonly Location[], { pack, offset }: Location): boolean =>
  locations.some((other) => other.pack === pack && other.offset === offset)

function checkSize(cid: Cid, { length }: Buffer): void {
  if (length <= MAX_BLOCK_BYTES) return
  throw new CidfsError('EFBIG', `block ${formatCid(cid)} has ${length} bytes; the limit is 2 MiB`)
}
