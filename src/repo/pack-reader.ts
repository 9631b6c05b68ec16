import { constants } from 'node:fs'
import { frameHead } from '../ipld/car-frame.js'
import { type Cid, measureCid, multihashOf } from '../ipld/cid.js'
import { canVerify, matchesHash, matchesHashNow } from '../ipld/hash.js'
import type { Loan } from '../ipld/loan.js'
import { OFF_THREAD_BYTES } from '../ipld/scheduling.js'
import { MAX_CID_BYTES } from '../ipld/store.js'
import type { Disk } from './disk.js'
import type { Location } from './index/run-format.js'
import { packPath } from './pack-format.js'
import type { RepoPaths } from './paths.js'
import { hasSums, PIECE_BYTES, sumsOf, sumsPath, sumsRange } from './piece-sums.js'

const MAX_OPEN = 64
/** An open descriptor keeps a removed pack's space in use, so none is kept for long. */
const KEEP_OPEN_MS = 1000

interface OpenPack {
  readonly fd: number
  sums?: number
  readers: number
}

/** The whole pieces around a range. `check` takes their bytes, and gives those of the range if they are sound. */
interface Span {
  readonly pieces: Location
  check(bytes: Buffer | undefined): Buffer | undefined
}

/** Reads and checks blocks in packs, keeping descriptors open between reads. Each read throws if the pack is gone. */
export class PackReader {
  readonly #disk: Disk
  readonly #paths: RepoPaths
  readonly #onOpen: (pack: number) => void
  readonly #open = new Map<number, OpenPack>()
  #timer: NodeJS.Timeout | undefined

  /** `onOpen` is called about once a second for a pack that is being read. */
  constructor(disk: Disk, paths: RepoPaths, onOpen: (pack: number) => void) {
    this.#disk = disk
    this.#paths = paths
    this.#onOpen = onOpen
  }

  /** Unchecked. Undefined if the pack ends too soon. */
  readNow({ pack, offset, length }: Location): Buffer | undefined {
    const bytes = this.#disk.readNow(this.#file(pack).fd, length, offset)
    return bytes.length === length ? bytes : undefined
  }

  /** The same, off the main thread if that pays. */
  async read(location: Location): Promise<Buffer | undefined> {
    return location.length < OFF_THREAD_BYTES ? this.readNow(location) : this.#readOffThread(location)
  }

  /** False too where only `isSound` can tell. */
  isSoundNow(multihash: string, location: Location, bytes: Buffer): boolean {
    return hasSums(location) ? this.#agrees(multihash, location, bytes) : matchesHashNow(multihash, bytes)
  }

  async isSound(multihash: string, location: Location, bytes: Buffer): Promise<boolean> {
    if (hasSums(location) && this.#agrees(multihash, location, bytes)) return true
    if (!(await matchesHash(multihash, bytes))) return false
    this.learn(multihash, location, bytes)
    return true
  }

  /**
   * Whether bytes that failed their hash are a sound block under the CID before them. The index has only the ends of
   * hashes, and a stranger's link can end as a stored block's hash does.
   */
  async isAnotherBlock({ pack, offset }: Location, bytes: Buffer): Promise<boolean> {
    const length = Math.min(MAX_CID_BYTES, offset)
    const head = this.readNow({ pack, offset: offset - length, length }) ?? Buffer.alloc(0)
    for (let start = 0; start < head.length; start++) {
      if (measureCid(head, start, head.length) !== head.length - start) continue
      const multihash = multihashOf(head.toString('latin1', start) as Cid)
      if (canVerify(multihash) && (await matchesHash(multihash, bytes))) return true
    }
    return false
  }

  /** Whether a scan of the pack would find the block, as far as that depends on the length and the CID before it. */
  hasSoundFrame(multihash: string, { pack, offset, length }: Location): boolean {
    try {
      const before = Math.min(MAX_CID_BYTES, offset)
      const head = this.readNow({ pack, offset: offset - before, length: before }) ?? Buffer.alloc(0)
      for (let start = head.length - multihash.length; start >= 0; start--) {
        if (measureCid(head, start, head.length) !== head.length - start) continue
        const cid = head.toString('latin1', start) as Cid
        const whole = frameHead(cid, length)
        if (multihashOf(cid) === multihash && whole.equals(head.subarray(-whole.length))) return true
      }
    } catch {
      // It cannot be read, and so neither by a scan.
    }
    return false
  }

  /** A range within a block, checked. Undefined if the whole block has to be read instead. */
  readRangeNow(multihash: string, location: Location, from: number, to: number): Buffer | undefined {
    const span = this.#spanOf(multihash, location, from, to)
    return span?.check(this.readNow(span.pieces))
  }

  /** The same, and it waits for the disk off the main thread. */
  async readRange(
    multihash: string,
    location: Location,
    from: number,
    to: number,
    loan: Loan,
  ): Promise<Buffer | undefined> {
    const span = this.#spanOf(multihash, location, from, to)
    if (span === undefined) return undefined
    const { pack, offset, length } = span.pieces
    const into = loan.take(length)
    const isRead = this.#disk.readIfCached(this.#file(pack).fd, into, offset)
    return span.check(isRead ? into : await this.#readOffThread(span.pieces, into))
  }

  /** Stores the sums of a block whose bytes are known to be right, or else those given, if it can. */
  learn(multihash: string, location: Location, bytes: Buffer, sums?: Buffer): void {
    try {
      if (!hasSums(location)) return
      this.#disk.writeNow(this.#sums(location.pack), sums ?? sumsOf(multihash, bytes), sumsRange(location, 0, 0)[1])
    } catch {
      // The block is hashed each time instead.
    }
  }

  /** Empty if there are none. */
  sumsAt(location: Location): Buffer {
    try {
      if (hasSums(location))
        return this.#disk.readNow(this.#sums(location.pack), ...sumsRange(location, 0, location.length))
    } catch {
      // They only save hashing.
    }
    return Buffer.alloc(0)
  }

  closeIdle(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
    for (const [pack, { fd, sums, readers }] of this.#open) {
      if (readers > 0) continue
      this.#open.delete(pack)
      this.#disk.close(fd)
      if (sums !== undefined) this.#disk.close(sums)
    }
    if (this.#open.size > 0) this.#closeLater()
  }

  async #readOffThread({ pack, offset, length }: Location, into?: Buffer): Promise<Buffer | undefined> {
    const file = this.#file(pack)
    file.readers++
    try {
      const bytes = await this.#disk.read(file.fd, length, offset, into)
      return bytes.length === length ? bytes : undefined
    } finally {
      file.readers--
    }
  }

  /** Undefined if no sums are stored for the range. */
  #spanOf(multihash: string, location: Location, from: number, to: number): Span | undefined {
    if (!hasSums(location) || to > location.length) return undefined
    const first = Math.floor(from / PIECE_BYTES)
    const start = first * PIECE_BYTES
    const length = Math.min(Math.ceil(to / PIECE_BYTES) * PIECE_BYTES, location.length) - start
    const stored = this.#disk.readNow(this.#sums(location.pack), ...sumsRange(location, first, length))
    if (!stored.some(Boolean)) return undefined
    return {
      pieces: { pack: location.pack, offset: location.offset + start, length },
      check: (bytes) =>
        bytes && stored.equals(sumsOf(multihash, bytes, first)) ? bytes.subarray(from - start, to - start) : undefined,
    }
  }

  #agrees(multihash: string, location: Location, bytes: Buffer): boolean {
    try {
      return this.#spanOf(multihash, location, 0, location.length)?.check(bytes) !== undefined
    } catch {
      return false
    }
  }

  #sums(pack: number): number {
    const file = this.#file(pack)
    if (file.sums === undefined) this.#disk.makeDirectory(this.#paths.sums)
    file.sums ??= this.#disk.open(sumsPath(this.#paths.sums, pack), constants.O_RDWR | constants.O_CREAT)
    return file.sums
  }

  #file(pack: number): OpenPack {
    let file = this.#open.get(pack)
    if (file === undefined) {
      if (this.#open.size >= MAX_OPEN) this.closeIdle()
      file = { fd: this.#disk.open(packPath(this.#paths.packs, pack), 'r'), readers: 0 }
      this.#open.set(pack, file)
      this.#closeLater()
      this.#onOpen(pack)
    }
    return file
  }

  #closeLater(): void {
    this.#timer ??= setTimeout(() => this.closeIdle(), KEEP_OPEN_MS).unref()
  }
}
