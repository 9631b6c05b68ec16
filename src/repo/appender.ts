import { CidfsError } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { matchesHash } from '../ipld/hash.js'
import { coalesce, pacer } from '../ipld/scheduling.js'
import { type Appended, PackWriter } from './pack-writer.js'
import type { Packs } from './packs.js'
import type { Purpose } from './space.js'

const MiB = 1024 * 1024
/** Queued bytes at which a write starts, and at which `backlog` waits for it. */
const START_WRITE_BYTES = MiB / 2
const MAX_QUEUED_BYTES = 8 * MiB
/** A sync starts by itself at any of these, to bound memory, recovery time and the wait at the next commit. */
const SYNC_AFTER = { bytes: 64 * MiB, blocks: 20_000, ms: 5000 }
/** Blocks outside the index at which `backlog` waits, when they come faster than the disk takes them. */
const MAX_PENDING_BLOCKS = 3 * SYNC_AFTER.blocks

/** Adds blocks to packs of one kind, and then to the index. After a failure they stay pending, for the next try. */
export class Appender {
  /** Appended, and not yet in the index. */
  readonly pending = new Map<string, Appended>()
  pendingBytes = 0
  /** All that has ever been appended. */
  appendedBytes = 0
  /** How often pending blocks have been given up. */
  losses = 0
  /** Told of blocks that are durable, before other processes can find them. If it fails, so does the sync. */
  beforeIndexing: ((blocks: readonly Appended[]) => void) | undefined
  readonly #packs: Packs
  readonly #purpose: Purpose
  readonly #fullBytes: number
  /** The last takes new blocks, unless it is retired. The others stay locked until their blocks are indexed. */
  #writers: PackWriter[] = []
  #isRetired = true
  #sinceSync = { bytes: 0, blocks: 0 }
  #timer: NodeJS.Timeout | undefined

  constructor(packs: Packs, purpose: Purpose, fullBytes: number) {
    this.#packs = packs
    this.#purpose = purpose
    this.#fullBytes = fullBytes
  }

  get queuedBytes(): number {
    return this.#writers.reduce((sum, writer) => sum + writer.queuedBytes, 0)
  }

  /** What to wait for before more is appended, if anything. */
  backlog(): Promise<unknown> | undefined {
    if (this.pending.size > MAX_PENDING_BLOCKS) return this.sync()
    if (this.queuedBytes <= MAX_QUEUED_BYTES) return undefined
    return this.#writers.some((writer) => writer.hasFailedSync)
      ? this.sync()
      : Promise.all(this.#writers.map((writer) => writer.drain()))
  }

  /** Bytes that do not have their hash must come with the `sums` that are to be kept for them. */
  append(cid: Cid, bytes: Buffer, sums?: Buffer): void {
    let writer = this.#writers.at(-1)
    if (writer === undefined || this.#isRetired || writer.hasFailedSync || writer.length >= this.#fullBytes) {
      writer = PackWriter.take(this.#packs, this.#purpose, this.#fullBytes)
      this.#writers.push(writer)
      this.#isRetired = false
    }
    const block = writer.append(cid, bytes, sums)
    this.pendingBytes += block.length - (this.pending.get(block.multihash)?.length ?? 0)
    this.pending.set(block.multihash, block)
    // Failures in the background are met again, and thrown, by the next `sync` or `backlog`.
    if (writer.queuedBytes >= START_WRITE_BYTES) writer.drain().catch(() => {})
    this.appendedBytes += bytes.length
    this.#sinceSync.bytes += bytes.length
    const isDue = ++this.#sinceSync.blocks >= SYNC_AFTER.blocks || this.#sinceSync.bytes >= SYNC_AFTER.bytes
    if (isDue) this.#syncInBackground()
    else this.#timer ??= setTimeout(() => this.#syncInBackground(), SYNC_AFTER.ms).unref()
  }

  /** Makes every block appended before the call durable, and visible to other processes. */
  readonly sync = coalesce(async (): Promise<void> => {
    try {
      await this.#sync()
    } catch (error) {
      // What was fetched can be fetched again, and a collection's copies still have their originals.
      if (this.#purpose !== 'save') await this.#abandon()
      throw error
    }
  })

  /** Syncs, and lets go of the packs. Later blocks take a pack afresh. */
  release(): Promise<void> {
    this.#isRetired = true
    return this.sync()
  }

  /** The same for the last time. After a failure the blocks are given up. */
  async close(): Promise<void> {
    await this.release().catch(async (error) => {
      await this.#abandon()
      throw error
    })
  }

  async #sync(): Promise<void> {
    clearTimeout(this.#timer)
    this.#timer = undefined
    for (const writer of this.#writers.filter(({ hasFailedSync }) => hasFailedSync)) await this.#rescue(writer)
    this.#sinceSync = { bytes: 0, blocks: 0 }
    const blocks = [...this.pending.values()]
    const finished = this.#writers.slice(0, this.#isRetired ? undefined : -1)
    const spans = this.#writers.map((writer) => ({ writer, to: writer.length }))
    if (blocks.length > 0) {
      const outcomes = await Promise.allSettled(spans.map(({ writer, to }) => to > writer.indexed && writer.sync()))
      for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
      this.beforeIndexing?.(blocks)
      const covered = spans.map(({ writer, to }) => [writer.pack, writer.indexed, to] as const)
      await this.#packs.index.add(blocks, { covered, cuts: [] }, { purpose: this.#purpose })
      for (const { writer, to } of spans) writer.indexed = to
      await this.#forget(blocks)
    }
    this.#writers = this.#writers.filter((writer) => !finished.includes(writer))
    for (const writer of finished) await writer.close()
  }

  /** Moves the blocks that a failed sync has left in doubt to a new pack, while the system still has them in memory. */
  async #rescue(writer: PackWriter): Promise<void> {
    for (const block of [...this.pending.values()].filter(({ pack }) => pack === writer.pack)) {
      const bytes = block.bytes ?? (await this.#packs.reader.read(block))
      if (bytes === undefined || !(await matchesHash(block.multihash, bytes))) {
        throw new CidfsError('EIO', 'the disk has lost unsaved data; what was saved is whole, so mount again')
      }
      this.append(block.cid, bytes)
    }
    if (writer === this.#writers.at(-1)) this.#isRetired = true
    this.#writers = this.#writers.filter((other) => other !== writer)
    await writer.close()
  }

  async #forget(blocks: readonly Appended[]): Promise<void> {
    const pace = pacer()
    for (const block of blocks) {
      if (this.pending.get(block.multihash) !== block) continue
      this.pending.delete(block.multihash)
      this.pendingBytes -= block.length
      const pause = pace()
      if (pause) await pause
    }
  }

  async #abandon(): Promise<void> {
    clearTimeout(this.#timer)
    this.#timer = undefined
    this.losses++
    this.pending.clear()
    this.pendingBytes = 0
    for (const writer of this.#writers.splice(0)) await writer.close()
  }

  #syncInBackground(): void {
    this.#sinceSync = { bytes: 0, blocks: 0 }
    // A collection has to learn of each failure, so it alone starts its syncs.
    if (this.#purpose !== 'collect') this.sync().catch(() => {})
  }
}
