// A journal on disk: frames, each a head, the bytes that were written to files, and a transaction.
import { crc32 } from 'node:zlib'
import { CidfsError, during } from '../../errors.js'
import type { Cid } from '../../ipld/cid.js'
import type { Repo } from '../../repo/repo.js'
import { type ExtentRecord, isExtent, isLost, type Transaction, treesOf } from './records.js'

const MAGIC = Buffer.from('\xc1\xdfJL', 'latin1')
/** `synced` is how much of the file was known to be durable when the frame was written. */
const Head = { dataBytes: 4, textBytes: 8, synced: 12, textSum: 18, sum: 22, bytes: 26 } as const
const OFFSET_BYTES = 6
const WRITE_NOW_BYTES = 256 * 1024
const SEARCH_BYTES = 1024 * 1024
/** A flush that grows a file takes twice as long as one that does not, so many small ones get zeros to write over. */
const PADDING = { bytes: 256 * 1024, pageBytes: 4096, afterSyncs: 16, maxSyncBytes: 32 * 1024 }
/**
 * After a run of small flushes that were each this quick, the next is made in place, which saves a quarter of its time.
 * It holds up other requests, so one that is slow ends the run.
 */
const QUICK_FLUSH = { ms: 2, bytes: 64 * 1024, run: 32 }
export const FRAME_HEAD_BYTES = Head.bytes

type Place = Pick<Repo, 'disk' | 'space' | 'paths'>

interface Frame {
  readonly transaction: Transaction
  readonly end: number
}

export class JournalFile {
  path: string
  /** Where the last whole frame ends. */
  length = 0
  /** What its frames name, which collection must keep. */
  readonly trees = new Set<Cid>()
  /** A replay would stop at the damage, so what is appended after it is not saved. */
  hasShownDamage = false
  readonly #repo: Place
  readonly #fd: number
  #synced = 0
  #nameIsDurable = false
  #users = 1
  #seals = 0
  #quickFlushes = 0
  #paddedTo = 0

  constructor(repo: Place, path: string, flags: 'r' | 'r+' | 'wx+') {
    this.path = path
    this.#repo = repo
    this.#fd = repo.disk.open(path, flags)
  }

  get size(): number {
    return this.#repo.disk.size(this.#fd)
  }

  get isSynced(): boolean {
    return this.#synced >= this.length && this.#nameIsDurable
  }

  /**
   * Before it is replayed. If its writer's flush failed, the cache holds frames that the disk lacks, and no later flush
   * says so. Afterwards reads show what the disk has.
   */
  async reload(): Promise<void> {
    const { disk } = this.#repo
    await disk.sync(this.#fd).catch(() => {})
    disk.evict(this.#fd)
  }

  /** The whole transactions, in order. Ask `isDamaged` afterwards. */
  *transactions(): Generator<Transaction> {
    const { size } = this
    for (let frame = this.#frameAt(0, size); frame; frame = this.#frameAt(frame.end, size)) {
      this.length = frame.end
      for (const cid of treesOf(frame.transaction)) this.trees.add(cid)
      yield frame.transaction
    }
  }

  /** Whether what follows the whole frames was once durable. If not, it is only the tail that a crash tore. */
  isDamaged(): boolean {
    const { size } = this
    if (this.length === 0 && size > 0) return !this.hasSoundStart()
    for (let base = this.length + 1; base < size; base += SEARCH_BYTES) {
      const window = this.#repo.disk.readNow(this.#fd, SEARCH_BYTES + MAGIC.length, base)
      for (let at = window.indexOf(MAGIC); at >= 0; at = window.indexOf(MAGIC, at + 1)) {
        const synced = this.#headAt(base + at)?.readUIntBE(Head.synced, OFFSET_BYTES) ?? 0
        // Unless a running mount has gone on writing since the frames were read.
        if (synced > this.length) return this.#frameAt(this.length, this.size) === undefined
      }
    }
    return false
  }

  /** Its first frame was durable before it had its name, and may have lain on the disk for long. */
  hasSoundStart(): boolean {
    return this.#frameAt(0, this.size) !== undefined
  }

  /** `data` goes right after the head, where the transaction's new extents say. After a failure, append no more. */
  async append(transaction: Transaction, data: readonly Buffer[]): Promise<void> {
    const { disk, space } = this.#repo
    const text = Buffer.from(JSON.stringify(transaction))
    const dataBytes = data.reduce((sum, { length }) => sum + length, 0)
    const parts = [this.#nextHead(dataBytes, text), ...data, text]
    const bytes = Head.bytes + dataBytes + text.length
    for (const cid of treesOf(transaction)) this.trees.add(cid)
    try {
      await space.spending(bytes, 'save', async () =>
        bytes <= WRITE_NOW_BYTES
          ? disk.writeNow(this.#fd, Buffer.concat(parts, bytes), this.length)
          : disk.write(this.#fd, parts, this.length),
      )
    } catch (error) {
      this.#dropTail()
      throw during(`cannot write to ${this.path}`, error)
    }
    this.length += bytes
  }

  async sync(length = this.length): Promise<void> {
    const { disk, paths } = this.#repo
    if (length > this.#synced) await this.#flush(length - this.#synced <= QUICK_FLUSH.bytes)
    if (!this.#nameIsDurable) await disk.syncDirectory(paths.journals)
    this.#nameIsDurable = true
    this.#synced = length
  }

  /**
   * Says how much is durable, in a head with no frame, which the next frame overwrites. Without it, damage to what the
   * last sync covered would pass for a torn tail.
   */
  seal(): void {
    try {
      const { disk, space } = this.#repo
      const isBusy = ++this.#seals >= PADDING.afterSyncs && this.length < this.#seals * PADDING.maxSyncBytes
      const pads = isBusy && this.#paddedTo - this.length < PADDING.maxSyncBytes && space.mayCache(PADDING.bytes)
      disk.writeNow(this.#fd, this.#nextHead(0, Buffer.alloc(0)), this.length)
      if (pads) this.#pad()
    } catch {
      // All that was synced is there without it.
    }
  }

  /** Gives it the name under which it counts. So a journal's first frame is never torn. */
  async publish(path: string): Promise<void> {
    const { disk, space } = this.#repo
    await disk.sync(this.#fd)
    this.#synced = this.length
    await space.spending(0, 'save', () => disk.rename(this.path, path))
    this.path = path
    await this.sync()
  }

  read(extent: ExtentRecord): Buffer {
    const bytes = this.readIfSound(extent)
    if (bytes !== undefined) return bytes
    const fault = isLost(extent) ? 'an earlier journal was damaged' : `${this.path} is damaged at byte ${extent[0]}`
    throw new CidfsError('EIO', `an edit is lost, since ${fault}; write that part again, or remove the file`)
  }

  readIfSound(extent: ExtentRecord): Buffer | undefined {
    if (isLost(extent)) return undefined
    let bytes: Buffer | undefined
    try {
      bytes = this.#tryRead(extent)
    } finally {
      this.hasShownDamage ||= bytes === undefined
    }
    return bytes
  }

  /** It stays readable while it is held, though it be removed. */
  hold(): void {
    this.#users++
  }

  release(): void {
    if (--this.#users === 0) this.#repo.disk.close(this.#fd)
  }

  async #flush(isSmall: boolean): Promise<void> {
    const began = performance.now()
    if (isSmall && this.#quickFlushes >= QUICK_FLUSH.run) this.#repo.disk.syncNow(this.#fd)
    else await this.#repo.disk.sync(this.#fd)
    this.#quickFlushes = performance.now() - began < QUICK_FLUSH.ms ? this.#quickFlushes + 1 : 0
  }

  /** A page at a time. One large write would get large pages in the cache, and each flush would write a whole one. */
  #pad(): void {
    const zeros = Buffer.alloc(PADDING.pageBytes)
    let at = Math.max(this.#paddedTo, Math.ceil((this.length + Head.bytes) / zeros.length) * zeros.length)
    for (const end = at + PADDING.bytes; at < end; at += zeros.length) this.#repo.disk.writeNow(this.#fd, zeros, at)
    this.#paddedTo = at
  }

  #nextHead(dataBytes: number, text: Buffer): Buffer {
    const head = Buffer.allocUnsafe(Head.bytes)
    MAGIC.copy(head)
    head.writeUInt32BE(dataBytes, Head.dataBytes)
    head.writeUInt32BE(text.length, Head.textBytes)
    head.writeUIntBE(this.#synced, Head.synced, OFFSET_BYTES)
    head.writeUInt32BE(crc32(text), Head.textSum)
    head.writeUInt32BE(sumOfHead(head, this.length), Head.sum)
    return head
  }

  #headAt(at: number): Buffer | undefined {
    const head = this.#repo.disk.readNow(this.#fd, Head.bytes, at)
    return head.length === Head.bytes && head.readUInt32BE(Head.sum) === sumOfHead(head, at) ? head : undefined
  }

  /** Only to give the room back. */
  #dropTail(): void {
    try {
      this.#repo.disk.truncate(this.#fd, this.length)
    } catch {
      // It counts as torn.
    }
  }

  #tryRead([at, length, sum]: ExtentRecord): Buffer | undefined {
    const bytes = this.#repo.disk.readNow(this.#fd, length, at)
    return bytes.length === length && crc32(bytes) === sum ? bytes : undefined
  }

  #frameAt(at: number, size: number): Frame | undefined {
    const { disk } = this.#repo
    const head = this.#headAt(at)
    if (head === undefined) return undefined
    const textAt = at + Head.bytes + head.readUInt32BE(Head.dataBytes)
    const end = textAt + head.readUInt32BE(Head.textBytes)
    const text = end <= size && end > textAt ? disk.readNow(this.#fd, end - textAt, textAt) : undefined
    if (text === undefined || crc32(text) !== head.readUInt32BE(Head.textSum)) return undefined
    const transaction = JSON.parse(text.toString()) as Transaction
    for (const { content } of transaction.states) {
      for (const [, , , source] of content?.pieces ?? []) {
        if (isExtent(source) && source[0] > at && this.#tryRead(source) === undefined) return undefined
      }
    }
    return { transaction, end }
  }
}

/** It starts from the frame's place, so that a journal which is itself the content of a file passes for no frame. */
const sumOfHead = (head: Buffer, at: number): number => crc32(head.subarray(0, Head.sum), (at + 1) >>> 0)
