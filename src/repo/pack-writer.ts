import { closeSync, fdatasync, fstatSync, statSync, writev } from 'node:fs'
import { promisify } from 'node:util'
import { CidfsError, during, errnoOf } from '../errors.js'
import { frameHead, frameHeadSize } from '../ipld/car-frame.js'
import { type Cid, multihashOf } from '../ipld/cid.js'
import { coalesce } from '../ipld/scheduling.js'
import type { BlockIndex, Indexed } from './block-index.js'
import { syncDirectory } from './durable-file.js'
import { tryOpenLocked } from './file-lock.js'
import { listPacks, PACK_HEADER, packPath } from './pack-format.js'

const writevAsync = promisify(writev)
const fdatasyncAsync = promisify(fdatasync)

const FULL_PACK_BYTES = 256 * 1024 * 1024

/** A block on its way into a pack. It keeps its bytes until they are written. */
export interface Appended extends Indexed {
  readonly cid: Cid
  bytes: Buffer | undefined
}

/** Appends to one pack, whose lock it holds. After a failed write the blocks stay queued for the next try. */
export class PackWriter {
  readonly pack: number
  readonly #directory: string
  readonly #fd: number
  #written: number
  #end: number
  #queue: Appended[] = []
  #nameIsDurable = false
  #syncFailure: CidfsError | undefined

  /** Takes the newest pack that has room and that nobody holds, or else starts one. */
  static take(directory: string, index: BlockIndex): PackWriter {
    const packs = listPacks(directory)
    for (const pack of packs.slice(-8).reverse()) {
      const path = packPath(directory, pack)
      if ((statSync(path, { throwIfNoEntry: false })?.size ?? Infinity) >= FULL_PACK_BYTES) continue
      const fd = tryLockPack(directory, pack)
      if (fd === undefined) continue
      index.refresh()
      const { size } = fstatSync(fd)
      if (size > 0 && size === index.indexedLength(pack)) return new PackWriter(directory, pack, fd, size)
      closeSync(fd)
    }
    // Numbers follow the clock, so a stale location never names a newer pack.
    for (let pack = Math.max(Date.now(), (packs.at(-1) ?? 0) + 1); ; pack++) {
      const fd = tryLockPack(directory, pack, 'wx+')
      if (fd !== undefined) return new PackWriter(directory, pack, fd, 0)
    }
  }

  private constructor(directory: string, pack: number, fd: number, size: number) {
    this.#directory = directory
    this.pack = pack
    this.#fd = fd
    this.#written = size
    this.#end = size || PACK_HEADER.length
  }

  get isFull(): boolean {
    return this.#end >= FULL_PACK_BYTES
  }

  get length(): number {
    return this.#end
  }

  get queuedBytes(): number {
    return this.#end - this.#written
  }

  append(cid: Cid, bytes: Buffer): Appended {
    const offset = this.#end + frameHeadSize(cid, bytes.length)
    const block = { cid, multihash: multihashOf(cid), pack: this.pack, offset, length: bytes.length, bytes }
    this.#queue.push(block)
    this.#end = offset + bytes.length
    return block
  }

  /** Writes all that was appended before the call. */
  readonly drain = coalesce(async (): Promise<void> => {
    const blocks = this.#queue.slice()
    const end = this.#end
    let parts: Buffer[] = this.#written === 0 ? [PACK_HEADER] : []
    for (const { cid, bytes, length } of blocks) parts.push(frameHead(cid, length), bytes as Buffer)
    try {
      for (let at = this.#written; at < end; ) {
        const { bytesWritten } = await writevAsync(this.#fd, parts, at)
        at += bytesWritten
        if (at < end) parts = [Buffer.concat(parts).subarray(bytesWritten)]
      }
    } catch (error) {
      throw during(`cannot write to ${this.#directory}`, error)
    }
    this.#written = end
    this.#queue = this.#queue.slice(blocks.length)
    for (const block of blocks) block.bytes = undefined
  })

  /** Makes durable all that was appended before the call. */
  async sync(): Promise<void> {
    await this.drain()
    if (this.#syncFailure) throw this.#syncFailure
    try {
      await fdatasyncAsync(this.#fd)
    } catch (cause) {
      // The kernel drops the pages that it failed to write, so a second try would succeed and be a lie.
      const message = `the disk failed to store pack ${this.pack}; the last commit is whole, so mount again`
      this.#syncFailure = new CidfsError(errnoOf(cause), message, { cause })
      throw this.#syncFailure
    }
    if (!this.#nameIsDurable) await syncDirectory(this.#directory)
    this.#nameIsDurable = true
  }

  close(): void {
    closeSync(this.#fd)
  }
}

/** Whoever holds a pack's lock may append to it, cut it or delete it. Undefined if it is held or gone. */
export function tryLockPack(directory: string, pack: number, flags = 'r+'): number | undefined {
  try {
    const fd = tryOpenLocked(packPath(directory, pack), 'exclusive', flags)
    if (fd === undefined || fstatSync(fd).nlink > 0) return fd
    closeSync(fd)
  } catch (error) {
    if (errnoOf(error) !== 'ENOENT' && errnoOf(error) !== 'EEXIST') throw error
  }
  return undefined
}
