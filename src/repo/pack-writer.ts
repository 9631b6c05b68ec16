import { during } from '../errors.js'
import { frameHead, frameHeadSize } from '../ipld/car-frame.js'
import { type Cid, multihashOf } from '../ipld/cid.js'
import { coalesce } from '../ipld/scheduling.js'
import type { Indexed } from './index/run-format.js'
import { isCachePack, PACK_HEADER, packPath } from './pack-format.js'
import { type Packs, tryLockPack, unusedPack } from './packs.js'
import { isDiskFull, type Purpose } from './space.js'

const MAX_CANDIDATES = 8
/** A pack that is held cannot be collected, so a process that may run for long takes none above this share of the disk. */
const HELD_SHARE = 1 / 64

/** A block on its way into a pack. It keeps its bytes until they are written. */
export interface Appended extends Indexed {
  readonly cid: Cid
  bytes: Buffer | undefined
  readonly sums: Buffer | undefined
}

/** Appends to one pack, whose lock it holds. After a failed write the blocks stay queued for the next try. */
export class PackWriter {
  readonly pack: number
  /** How much of the pack is durable and in the index. */
  indexed: number
  /** The system may have dropped what it failed to store, so a second sync would succeed and be a lie. */
  hasFailedSync = false
  readonly #packs: Packs
  readonly #purpose: Purpose
  readonly #fd: number
  #written: number
  #end: number
  #queue: Appended[] = []
  #nameIsDurable = false

  /** Takes the newest pack that is below `fullBytes` and that nobody holds, or else starts one. */
  static take(packs: Packs, purpose: Purpose, fullBytes: number): PackWriter {
    const { disk, paths, index } = packs
    const isCache = purpose === 'cache'
    // On a full disk the write may fail, and a pack that is held cannot be collected.
    const mayReuse = packs.space.room() >= 0
    const mostBytes = packs.space.isOwner ? fullBytes : Math.min(fullBytes, disk.space(paths.dir).total * HELD_SHARE)
    const hasRoom = (pack: number): boolean =>
      mayReuse && isCachePack(pack) === isCache && index.coverage.endOf(pack) < mostBytes
    for (const pack of index.coverage.packs
      .filter(hasRoom)
      .sort((a, b) => b - a)
      .slice(0, MAX_CANDIDATES)) {
      const fd = tryLockPack(packs, pack, 'exclusive')
      if (fd === undefined) continue
      try {
        index.refresh()
        const { coverage } = index
        const size = disk.size(fd)
        // One that was cut never grows again, since older runs still have entries past the cut.
        const isWhole = size > 0 && size === coverage.endOf(pack) && coverage.cutOf(pack) === Infinity
        if (isWhole && size < fullBytes) return new PackWriter(packs, purpose, pack, fd, size)
      } catch {
        // A new pack will do.
      }
      disk.close(fd)
    }
    disk.makeDirectory(paths.packs)
    for (let pack = unusedPack(packs, isCache); ; ) {
      try {
        const fd = tryLockPack(packs, pack++, 'exclusive', 'wx+')
        if (fd !== undefined) return new PackWriter(packs, purpose, pack - 1, fd, 0)
      } catch (error) {
        if (!isDiskFull(error) || !packs.space.spend(0, purpose)) throw during(`cannot write to ${paths.packs}`, error)
      }
    }
  }

  private constructor(packs: Packs, purpose: Purpose, pack: number, fd: number, size: number) {
    this.#packs = packs
    this.#purpose = purpose
    this.pack = pack
    this.#fd = fd
    this.indexed = size
    this.#written = size
    this.#end = size || PACK_HEADER.length
  }

  get length(): number {
    return this.#end
  }

  get queuedBytes(): number {
    return this.#end - this.#written
  }

  append(cid: Cid, bytes: Buffer, sums?: Buffer): Appended {
    const offset = this.#end + frameHeadSize(cid, bytes.length)
    const block = { cid, multihash: multihashOf(cid), pack: this.pack, offset, length: bytes.length, bytes, sums }
    this.#queue.push(block)
    this.#end = offset + bytes.length
    return block
  }

  /** Writes all that was appended before the call. */
  readonly drain = coalesce(async (): Promise<void> => {
    const { disk, paths, space, reader } = this.#packs
    const blocks = this.#queue.slice()
    const end = this.#end
    if (blocks.length === 0) return
    const parts: Buffer[] = this.#written === 0 ? [PACK_HEADER] : []
    for (const { cid, bytes, length } of blocks) parts.push(frameHead(cid, length), bytes as Buffer)
    const writing = space.spending(end - this.#written, this.#purpose, () => disk.write(this.#fd, parts, this.#written))
    for (const block of blocks) reader.learn(block.multihash, block, block.bytes as Buffer, block.sums)
    try {
      await writing
    } catch (error) {
      this.#cutTo(this.#written)
      throw during(`cannot write to ${paths.packs}`, error)
    }
    this.#written = end
    this.#queue = this.#queue.slice(blocks.length)
    for (const block of blocks) block.bytes = undefined
  })

  /** Makes durable all that was appended before the call. */
  async sync(): Promise<void> {
    const { disk, paths } = this.#packs
    await this.drain()
    try {
      await disk.sync(this.#fd)
    } catch (cause) {
      this.hasFailedSync = true
      throw during(`the disk failed to store ${packPath(paths.packs, this.pack)}`, cause)
    }
    if (!this.#nameIsDurable) await disk.syncDirectory(paths.packs)
    this.#nameIsDurable = true
  }

  /** Whatever is not in the index is given up. */
  async close(): Promise<void> {
    if (this.indexed < this.#end) {
      this.#queue = []
      await this.drain().catch(() => {})
      this.#cutTo(this.indexed)
    }
    this.#packs.disk.close(this.#fd)
  }

  #cutTo(length: number): void {
    try {
      // Another process may have indexed more, to make up for damage to the index.
      this.#packs.index.refresh()
      this.#packs.disk.truncate(this.#fd, Math.max(length, this.#packs.index.coverage.endOf(this.pack)))
    } catch {
      // Recovery deals with the tail.
    }
  }
}
