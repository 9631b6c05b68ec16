import { CidfsError, errnoOf } from '../errors.js'
import type { Disk } from './disk.js'
import { listPacks, packPath } from './pack-format.js'
import type { RepoPaths } from './paths.js'

const MiB = 1024 * 1024
const MARGIN = { bytes: 64 * MiB, share: 0.05 }
const FIXED_RESERVE = { bytes: 6 * MiB, share: 0.125 }
/** The part of the fixed reserve that only collection may use. It holds the largest block, and its index entry. */
const COLLECTION_SHARE = 0.5
const REMOVAL_SHARE = 1 / 6
/** The part that a collection leaves, since another program may take all the room that it wins. */
const LAST_SHARE = 1 / 12
/** What it frees, as a multiple of what it stores. */
const LARGE_REMOVAL = 16
/** Besides its pack: a part of the index, a journal and the root pointer. */
const COMMIT_FILES = 3
/** Edits that have not been folded can come to more than this. The rest is counted, and not set aside. */
const MAX_SET_ASIDE = 128 * MiB
/** What the filesystem may need besides the bytes of a write. */
const OVERHEAD_BYTES = 16 * 1024
const RECHECK_MS = 250

/** New data is refused when less than this is free on a disk of that size. */
export const reserveOf = (diskBytes: number): number => Math.min(MARGIN.bytes, diskBytes * MARGIN.share)

/** Why room is wanted: to save a change, to collect, for a lease, which is soon gone, or for what can be done without. */
export type Purpose = 'save' | 'collect' | 'lease' | 'cache'

/** The bytes that have been accepted and are not in a pack yet. */
export interface Debt {
  readonly all: number
  /** Those that a commit needs room to copy. */
  readonly carried: number
  /** Those that the next commit must store, whatever else is removed first. */
  readonly next: number
}

export const isDiskFull = (error: unknown): boolean => ['ENOSPC', 'EDQUOT'].includes(errnoOf(error))

/**
 * Refuses new data shortly before the disk is full, so that the error reaches the program that writes. Since other
 * programs can fill the disk too, the file `reserve` holds room for what has been accepted, and a fixed room besides
 * for deleting and collecting. It is cut short as that room is needed.
 */
export class Space {
  readonly debts = new Set<() => Debt>()
  /** Trees whose journals could not be replayed. What was set aside for them is not known, so none is given back. */
  readonly unreplayed = new Set<string>()
  /** Set by whoever collects by itself. It settles once it has done what it can to free that many bytes. */
  makeRoom: ((bytes: number) => Promise<void>) | undefined
  /** Counts the edits in this process that may have made garbage which no commit shows yet. */
  removals = 0
  /** What those edits let go of, roughly. */
  removedBytes = 0
  /** Only the repo's owner saves from the reserve. An import would use up the room that removing needs. */
  isOwner = false
  readonly #disk: Disk
  readonly #paths: RepoPaths
  /** Bytes that may be claimed before the disk is asked again. */
  #allowance = 0
  #checkedAt = 0
  #cacheAllowance = 0
  #cacheCheckedAt = 0
  #keptFromCollection = 0

  constructor(disk: Disk, paths: RepoPaths) {
    this.#disk = disk
    this.#paths = paths
  }

  /** Whether there is room for `bytes` more, which the caller then adds to a debt. Only for the repo's owner. */
  tryClaim(bytes: number): boolean {
    const now = performance.now()
    if (bytes > this.#allowance || now - this.#checkedAt > RECHECK_MS) {
      this.#checkedAt = now
      this.#allowance = 0
      this.#allowance = this.#setAside(bytes)
      if (bytes > this.#allowance) return false
    }
    this.#allowance -= bytes
    return true
  }

  /** The same for what was fetched, for which nothing is set aside. */
  mayCache(bytes: number): boolean {
    const now = performance.now()
    if (bytes > this.#cacheAllowance || now - this.#cacheCheckedAt > RECHECK_MS) {
      this.#cacheCheckedAt = now
      this.#cacheAllowance = Math.min(this.room() / 2, MARGIN.bytes / 8)
      if (bytes > this.#cacheAllowance) return false
    }
    this.#cacheAllowance -= bytes
    return true
  }

  /** The bytes that new data may take. It is negative when the disk is past its margin. */
  room(): number {
    const { free, total } = this.#disk.space(this.#paths.dir)
    return (
      free +
      this.reserved() -
      fixedReserveOf(total) -
      reserveOf(total) -
      Math.max(this.#debt('all'), this.#debt('carried'))
    )
  }

  reserved(): number {
    return this.#disk.stat(this.#paths.reserve)?.size ?? 0
  }

  /**
   * Whether the next commit would fit with so much more. The last of the room is kept for an edit that frees more than
   * it takes, since only that leads off a full disk. What it frees may be pinned, so the room for collecting goes only to
   * one that frees far more.
   */
  canSave(bytes: number, freedBytes: number): boolean {
    const { left, fixed, whole } = this.#lastRoom()
    const needed = bytes + COMMIT_FILES * OVERHEAD_BYTES
    const forCollection = (freedBytes > LARGE_REMOVAL * needed ? fixed : whole) * COLLECTION_SHARE
    return left - forCollection - (freedBytes > bytes ? 0 : whole * REMOVAL_SHARE) >= this.#debt('next') + needed
  }

  /** The most that a commit can store now. */
  savable(): number {
    const { left, fixed } = this.#lastRoom()
    return left - fixed * COLLECTION_SHARE
  }

  /** Throws ENOSPC unless a commit would still fit after storing so much more now. What `frees` more may use the reserve. */
  require(more: number, { frees }: { frees: boolean }): void {
    const bytes = more + this.#debt('carried')
    if (frees && bytes <= this.savable()) return
    const { free, total } = this.#disk.space(this.#paths.dir)
    const setAside = this.reserved() - fixedReserveOf(total)
    if (bytes > free + Math.max(0, setAside)) throw this.full()
  }

  full(): CidfsError {
    return new CidfsError(
      'ENOSPC',
      `the disk of ${this.#paths.dir} is full; delete something large, or a pin or snapshot, then run \`cidfs gc\``,
    )
  }

  /** Runs `write` again with room from the reserve while the disk is full. It must be safe to repeat. */
  async spending<T>(bytes: number, purpose: Purpose, write: () => Promise<T>): Promise<T> {
    for (let spent = 0; ; spent += bytes + OVERHEAD_BYTES) {
      try {
        return await write()
      } catch (error) {
        // Past that, another program is taking the room as it comes free.
        if (!isDiskFull(error) || spent > 2 * bytes + MiB || !this.spend(bytes, purpose)) throw error
      }
    }
  }

  /** Gives back to the filesystem enough of the reserve for a write. False if it has none for that purpose. */
  spend(bytes: number, purpose: Purpose): boolean {
    if (purpose === 'cache') return false
    if (purpose === 'save' && !this.isOwner) return false
    const kept = purpose === 'collect' ? this.#keptFromCollection : 0
    const floor = purpose === 'save' ? this.#lastRoom().fixed * COLLECTION_SHARE : kept
    this.#allowance = 0
    return this.#withReserve((fd, size) => {
      if (size > floor) this.#disk.truncate(fd, Math.floor(Math.max(floor, size - bytes - OVERHEAD_BYTES)))
      return size > floor
    })
  }

  /** Leaves enough for a removal after a collection. A repair, which wins no room for another program to take, may use it. */
  beginCollection(): void {
    const fixed = fixedReserveOf(this.#disk.space(this.#paths.dir).total)
    this.#keptFromCollection = Math.floor(fixed * LAST_SHARE)
  }

  /** What a collection may take of the reserve. */
  get forCollection(): number {
    return Math.max(0, this.reserved() - this.#keptFromCollection)
  }

  /** Brings the reserve back to its fixed size, as far as there is room. The owner lets it shrink too. */
  restore({ mayShrink }: { mayShrink: boolean }): void {
    try {
      const { free, total } = this.#disk.space(this.#paths.dir)
      const wanted = fixedReserveOf(total) + (mayShrink ? this.#toSetAside(0) : 0)
      this.#withReserve((fd, size) => {
        const to = Math.min(wanted, size + free - OVERHEAD_BYTES)
        if (to > size) this.#disk.allocate(fd, size, to)
        else if (mayShrink && this.unreplayed.size === 0 && size > wanted + MiB) this.#disk.truncate(fd, wanted)
      })
      this.#allowance = 0
    } catch {
      // The next claim tries again, and reports it.
    }
  }

  /** The bytes in all packs. */
  used(): number {
    const sizeOf = (pack: number): number => this.#disk.stat(packPath(this.#paths.packs, pack))?.size ?? 0
    return listPacks(this.#disk, this.#paths.packs).reduce((sum, pack) => sum + sizeOf(pack), 0)
  }

  /** When a whole collection, in any process, last decided what to keep. */
  collectedAt(): number {
    return this.#disk.stat(this.#paths.gcLock)?.mtimeMs ?? 0
  }

  noteCollected(): Promise<void> {
    return this.spending(0, 'collect', async () => this.#disk.touch(this.#paths.gcLock))
  }

  /**
   * All that can still be written, and the fixed reserve that is shared out of it. When no root has moved since a
   * collection, only a removal can win more, so whatever is left counts as the whole reserve.
   */
  #lastRoom(): { left: number; fixed: number; whole: number } {
    const { dir, roots } = this.#paths
    const { free, total } = this.#disk.space(dir)
    const [left, fixed] = [free + this.reserved(), fixedReserveOf(total)]
    const hasMoved = (name: string): boolean =>
      !name.startsWith('.') && Math.floor(this.#disk.stat(`${roots}/${name}`)?.mtimeMs ?? 0) > this.collectedAt()
    const isCornered = left < fixed && !this.#disk.list(roots).some(hasMoved)
    return { left, fixed: isCornered ? left : fixed, whole: fixed }
  }

  #debt(part: keyof Debt): number {
    let sum = 0
    for (const debt of this.debts) sum += debt()[part]
    // They are estimates, and the reserve is whole bytes.
    return Math.ceil(sum)
  }

  #toSetAside(allowance: number): number {
    const carried = this.#debt('carried') + Math.min(allowance, MAX_SET_ASIDE)
    return Math.max(Math.min(this.#debt('all') + allowance, MAX_SET_ASIDE), carried)
  }

  /** Returns how much may be claimed now. */
  #setAside(bytes: number): number {
    const room = this.room()
    if (bytes > room) return 0
    const debt = this.#debt('all')
    const allowance = Math.max(Math.ceil(bytes), Math.floor(Math.min(room / 2, Math.max(MiB, debt / 2))))
    const wanted = fixedReserveOf(this.#disk.space(this.#paths.dir).total) + this.#toSetAside(allowance)
    try {
      this.#withReserve((fd, size) => size < wanted && this.#disk.allocate(fd, size, wanted))
      return allowance
    } catch (error) {
      if (isDiskFull(error)) return 0
      throw error
    }
  }

  #withReserve<T>(use: (fd: number, size: number) => T): T {
    const fd = this.#disk.open(this.#paths.reserve, 'a')
    try {
      return use(fd, this.#disk.size(fd))
    } finally {
      this.#disk.close(fd)
    }
  }
}

const fixedReserveOf = (diskBytes: number): number =>
  Math.floor(Math.min(FIXED_RESERVE.bytes, diskBytes * FIXED_RESERVE.share))
