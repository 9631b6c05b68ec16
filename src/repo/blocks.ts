import { CidfsError, errnoOf } from '../errors.js'
import { type Cid, formatCid, inlineBlockOf, multihashOf } from '../ipld/cid.js'
import { matchesHash, matchesHashNow } from '../ipld/hash.js'
import { coalesce, OFF_THREAD_BYTES, pacer } from '../ipld/scheduling.js'
import { type BlockStore, MAX_BLOCK_BYTES } from '../ipld/store.js'
import type { BlockIndex, Location } from './block-index.js'
import { Lease } from './lease.js'
import { PackReader } from './pack-reader.js'
import { type Appended, PackWriter } from './pack-writer.js'
import type { RepoPaths } from './paths.js'

const MiB = 1024 * 1024
/** Queued bytes at which a write starts, and at which `put` waits for it. */
const START_WRITE_BYTES = MiB / 2
const MAX_QUEUED_BYTES = 8 * MiB
/** A sync starts by itself at any of these, to bound memory, recovery time and the wait at the next commit. */
const SYNC_AFTER = { bytes: 64 * MiB, blocks: 20_000, ms: 5000 }
/** Blocks outside the index at which `put` waits, when they come faster than a large index takes them. */
const MAX_PENDING_BLOCKS = 3 * SYNC_AFTER.blocks

/** `bytes` is set until the block has been written. */
type Located = Location & { bytes?: Buffer | undefined }

/** The blocks on this machine. Any number of processes read and add at once, each appending to its own pack. */
export class LocalBlocks implements BlockStore {
  readonly #paths: RepoPaths
  readonly #index: BlockIndex
  readonly #hashOnRead: boolean
  readonly #reader: PackReader
  #writer: PackWriter | undefined
  /** Packs that take no more blocks, locked until their last ones are indexed. */
  #retired: PackWriter[] = []
  /** Appended, and not yet in the index. */
  readonly #pending = new Map<string, Appended>()
  #sinceSync = { bytes: 0, blocks: 0 }
  #syncing: Promise<void> | undefined
  #timer: NodeJS.Timeout | undefined
  /** Found corrupt, so storing one again must write it again. */
  readonly #damaged = new Set<string>()
  #lease: Lease | undefined
  #leaseUsers = 0
  /** While this process collects: whether a pack is being collected, so that its blocks cannot be counted on. */
  isDoomed: ((pack: number) => boolean) | undefined

  constructor(paths: RepoPaths, index: BlockIndex, hashOnRead: boolean) {
    this.#paths = paths
    this.#index = index
    this.#hashOnRead = hashOnRead
    this.#reader = new PackReader(paths.packs)
  }

  get queuedBytes(): number {
    return this.#retired.reduce((sum, writer) => sum + writer.queuedBytes, this.#writer?.queuedBytes ?? 0)
  }

  locate(multihash: string): Located | undefined {
    const found = this.#pending.get(multihash) ?? this.#index.find(multihash)
    if (found !== undefined) return found
    this.#index.refresh()
    return this.#index.find(multihash)
  }

  localSize(cid: Cid): number | undefined {
    return (inlineBlockOf(cid) ?? this.locate(multihashOf(cid)))?.length
  }

  getNow(cid: Cid): Buffer | undefined {
    const multihash = multihashOf(cid)
    const location: Located | undefined = this.#pending.get(multihash) ?? this.#index.find(multihash)
    if (location === undefined || location.length >= OFF_THREAD_BYTES) return undefined
    if (location.bytes !== undefined) return location.bytes
    const bytes = this.#tryReadNow(location)
    return bytes && (!this.#hashOnRead || matchesHashNow(multihash, bytes)) ? bytes : undefined
  }

  getUnverifiedRange(cid: Cid, from: number, to: number): Buffer | undefined {
    const found = this.#index.find(multihashOf(cid))
    if (found === undefined || from >= found.length) return undefined
    return this.#tryReadNow({
      pack: found.pack,
      offset: found.offset + from,
      length: Math.min(to, found.length) - from,
    })
  }

  async get(cid: Cid): Promise<Buffer> {
    const bytes = await this.tryGet(cid)
    if (bytes !== undefined) return bytes
    throw new CidfsError('EIO', `block ${formatCid(cid)} is not in the repo; import it, or use --kubo or --gateway`)
  }

  /** Undefined if the block is not here. Throws EIO if it is here and damaged. */
  async tryGet(cid: Cid, verify = this.#hashOnRead): Promise<Buffer | undefined> {
    const inline = inlineBlockOf(cid)
    if (inline !== undefined) return inline
    const multihash = multihashOf(cid)
    for (let location = this.locate(multihash); location !== undefined; ) {
      if (location.bytes !== undefined) return location.bytes
      const bytes = await this.readAt(location)
      if (bytes !== undefined && (!verify || (await matchesHash(multihash, bytes)))) return bytes
      // A collection in another process may have moved it.
      this.#index.refresh()
      const moved = this.locate(multihash)
      if (moved?.pack === location.pack && moved.offset === location.offset) {
        this.#damaged.add(multihash)
        throw new CidfsError('EIO', `block ${formatCid(cid)} is damaged on disk; run \`cidfs fsck\``)
      }
      location = moved
    }
    return undefined
  }

  /** Unverified bytes, or undefined if the pack is gone or too short. */
  async readAt(location: Location): Promise<Buffer | undefined> {
    try {
      return await this.#reader.read(location)
    } catch (error) {
      if (errnoOf(error) === 'ENOENT') return undefined
      throw error
    }
  }

  async put(cid: Cid, bytes: Buffer): Promise<void> {
    if (bytes.length > MAX_BLOCK_BYTES) {
      throw new CidfsError('EFBIG', `block ${formatCid(cid)} has ${bytes.length} bytes; the limit is 2 MiB`)
    }
    while (this.#pending.size > MAX_PENDING_BLOCKS) await (this.#syncing ?? this.sync())
    while (this.queuedBytes > MAX_QUEUED_BYTES) await Promise.all(this.#writers().map((writer) => writer.drain()))
    if (inlineBlockOf(cid) !== undefined || this.#canCountOn(cid)) return

    if (this.#writer?.isFull) this.#retire()
    this.#writer ??= PackWriter.take(this.#paths.packs, this.#index)
    const block = this.#writer.append(cid, bytes)
    this.#pending.set(block.multihash, block)
    this.#damaged.delete(block.multihash)

    // Failures in the background are met again, and thrown, by the next `sync` or by a `put` that has to wait.
    if (this.#writer.queuedBytes >= START_WRITE_BYTES) this.#writer.drain().catch(() => {})
    this.#sinceSync.bytes += bytes.length
    const isDue = ++this.#sinceSync.blocks >= SYNC_AFTER.blocks || this.#sinceSync.bytes >= SYNC_AFTER.bytes
    if (isDue) this.#syncInBackground()
    else this.#timer ??= setTimeout(() => this.#syncInBackground(), SYNC_AFTER.ms).unref()
  }

  /** Makes every block put before the call durable, and visible to other processes. */
  readonly sync = coalesce((): Promise<void> => {
    this.#syncing = this.#sync().finally(() => {
      this.#syncing = undefined
    })
    return this.#syncing
  })

  async #sync(): Promise<void> {
    clearTimeout(this.#timer)
    this.#timer = undefined
    this.#sinceSync = { bytes: 0, blocks: 0 }
    const blocks = [...this.#pending.values()]
    const finished = this.#retired.slice()
    if (blocks.length > 0) {
      const writers = this.#writers()
      const lengths = writers.map((writer) => [writer.pack, writer.length] as const)
      await Promise.all(writers.map((writer) => writer.sync()))
      this.#lease?.add(blocks.map((block) => block.cid))
      await this.#index.add(blocks, lengths)
      this.#index.refresh()
      const pace = pacer()
      for (const block of blocks) {
        if (this.#pending.get(block.multihash) === block) this.#pending.delete(block.multihash)
        const pause = pace()
        if (pause) await pause
      }
    }
    for (const writer of finished) writer.close()
    this.#retired = this.#retired.slice(finished.length)
  }

  /**
   * Runs `work` safe from collection: every block that it puts, and every tree that it passes to `hold`, stays until
   * it ends. Pin the result before returning.
   */
  async withLease<T>(work: (hold: (cid: Cid) => Promise<void>) => Promise<T>): Promise<T> {
    this.#lease ??= new Lease(this.#paths)
    const lease = this.#lease
    this.#leaseUsers++
    try {
      return await work((cid) => lease.hold(cid))
    } finally {
      if (--this.#leaseUsers === 0) {
        this.#lease = undefined
        lease.end()
      }
    }
  }

  /** Syncs and gives up this process's pack and descriptors. Later blocks take a pack afresh. */
  async release(): Promise<void> {
    this.#retire()
    await this.sync()
    this.#reader.closeIdle()
  }

  /** Whatever goes wrong, `tryGet` finds it again and deals with it. */
  #tryReadNow(location: Location): Buffer | undefined {
    try {
      return this.#reader.readNow(location)
    } catch {
      return undefined
    }
  }

  /** Whether the block is stored and will stay, so that it need not be written again. */
  #canCountOn(cid: Cid): boolean {
    const multihash = multihashOf(cid)
    const location = this.#pending.get(multihash) ?? this.#index.find(multihash)
    if (location === undefined || this.#damaged.has(multihash) || this.isDoomed?.(location.pack)) return false
    if (this.#lease === undefined || this.#pending.has(multihash)) return true
    return this.#lease.tryAdd(cid, () => {
      this.#index.refresh()
      return this.#index.find(multihash) !== undefined
    })
  }

  #writers(): PackWriter[] {
    return this.#writer ? [...this.#retired, this.#writer] : this.#retired
  }

  #retire(): void {
    if (this.#writer) this.#retired.push(this.#writer)
    this.#writer = undefined
  }

  #syncInBackground(): void {
    this.#sinceSync = { bytes: 0, blocks: 0 }
    this.sync().catch(() => {})
  }
}
