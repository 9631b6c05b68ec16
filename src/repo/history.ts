import { join } from 'node:path'
import type { Cid } from '../ipld/cid.js'
import type { Disk } from './disk.js'
import { readIfPresent, replaceFile } from './durable-file.js'
import { decodeRecords, encodeRecord, type HistoryRecord, MAX_RECORD_BYTES } from './history-format.js'

/** A state that a writable tree has had. Times are in milliseconds since 1970. */
export interface Version {
  /** The name of the tree's root pointer. */
  readonly root: string
  readonly time: number
  readonly cid: Cid
  /** When the next version took its place, and Infinity for the last. A version's age counts from here. */
  readonly until: number
}

const MINUTE = 60_000
const HOUR = 60 * MINUTE
const DAY = 24 * HOUR

/** A version stays while it was the tree's state at a multiple of `step` within the last `span`. */
const TIERS = [
  { step: 1, span: HOUR },
  { step: HOUR, span: DAY },
  { step: DAY, span: 31 * DAY },
]

/** A file is thinned each time it grows past a multiple of this. */
const COMPACT_EVERY_BYTES = 512 * 1024

type Kept = HistoryRecord & { readonly until: number }

function thin(records: readonly HistoryRecord[], now: number): Kept[] {
  return records
    .map(({ time, cid, start, end }, at) => ({ time, cid, start, end, until: records[at + 1]?.time ?? Infinity }))
    .filter(({ time, until }) => {
      // The clock was set back, which must not cost the state from before.
      if (until <= time) return time > now - DAY
      return TIERS.some(({ step, span }) => Math.ceil(Math.max(time, now - span) / step) * step < until)
    })
}

/** The versions of the writable trees, a file a tree. Anyone may read them; only the repo's owner changes them. */
export class History {
  /** Changes whenever this process has recorded or dropped. */
  edition = 0
  readonly #disk: Disk
  readonly #directory: string
  /** What a listing has left out is left out by the next `drop` too, though the clock be set back between them. */
  #listedAt = 0
  /** A reader lists twice: before it takes its lease, and after. */
  #decoded: { readonly bytes: Buffer; readonly records: readonly HistoryRecord[] } | undefined
  #changes: Promise<unknown> = Promise.resolve()

  constructor(disk: Disk, directory: string) {
    this.#disk = disk
    this.#directory = directory
  }

  /** Call it once the tree's blocks are durable. It is not flushed, and a repeat of the last CID adds nothing. */
  record(root: string, cid: Cid): Promise<void> {
    return this.#inTurn(async () => {
      const size = this.#disk.stat(this.#pathOf(root))?.size
      const fd = this.#disk.open(this.#pathOf(root), size === undefined ? 'w+' : 'r+')
      const start = size ?? 0
      let end = start
      try {
        const tail = Math.min(start, MAX_RECORD_BYTES)
        const last = decodeRecords(this.#disk.readNow(fd, tail, start - tail)).at(-1)
        if (last?.cid === cid) return
        const now = Date.now()
        // No two versions of a tree share a time, which is their name.
        const isCrowded = last !== undefined && now <= last.time && now > last.time - MINUTE
        const record = encodeRecord(isCrowded ? last.time + 1 : now, cid)
        this.#disk.writeNow(fd, record, start)
        end += record.length
      } finally {
        this.#disk.close(fd)
      }
      if (end % COMPACT_EVERY_BYTES < start % COMPACT_EVERY_BYTES) await this.#compact(root)
    })
  }

  /** The versions of one tree, newest first. */
  of(root: string): Version[] {
    this.#listedAt = Math.max(this.#listedAt, Date.now())
    const bytes = this.#read(root)
    if (!this.#decoded?.bytes.equals(bytes)) this.#decoded = { bytes, records: decodeRecords(bytes) }
    const kept = thin(this.#decoded.records, Date.now())
    return kept.reverse().map(({ time, cid, until }) => ({ root, time, cid, until }))
  }

  /** The versions of every tree, newest first. */
  all(): Version[] {
    return this.roots()
      .flatMap((root) => this.of(root))
      .sort((a, b) => b.time - a.time)
  }

  /** For a tree that is removed, whose last version no other will replace. */
  noteEnd(root: string): void {
    try {
      if (this.#disk.stat(this.#pathOf(root)) === undefined) return
      this.#disk.close(this.#disk.open(this.#endPathOf(root), 'a'))
      this.#disk.touch(this.#endPathOf(root))
    } catch {
      // The time of its last change stands in.
    }
  }

  endOf(root: string): number {
    return (this.#disk.stat(this.#endPathOf(root)) ?? this.#disk.stat(this.#pathOf(root)))?.mtimeMs ?? 0
  }

  /** The trees that have a history, among them those of keys that have been removed. */
  roots(): string[] {
    return this.#disk.list(this.#directory).filter((name) => !name.startsWith('.'))
  }

  /**
   * Durably forgets these versions, and all that thinning has left out. Call it, if only with an empty list, before
   * any block is removed. It needs no free space.
   */
  drop(versions: readonly Pick<Version, 'root' | 'time' | 'cid'>[]): Promise<void> {
    return this.#inTurn(async () => {
      const doomed = new Set(versions.map(({ root, time, cid }) => `${root}/${time}/${cid}`))
      const now = Math.max(this.#listedAt, Date.now())
      const blanked: string[] = []
      for (const root of this.roots()) {
        const bytes = this.#read(root)
        const kept = thin(decodeRecords(bytes), now).filter(({ time, cid }) => !doomed.has(`${root}/${time}/${cid}`))
        if (await this.#blankAllBut(root, kept, bytes.length)) blanked.push(root)
      }
      // A crash must not bring back a file from before an earlier compaction.
      await this.#disk.syncDirectory(this.#directory)
      this.#listedAt = 0
      for (const root of blanked) await this.#compact(root)
    })
  }

  /** Also what looks blank already, which after a failed flush it may not be on the disk. False if nothing is left. */
  async #blankAllBut(root: string, kept: readonly HistoryRecord[], size: number): Promise<boolean> {
    const gaps = [...kept, { start: size }]
      .map(({ start }, at) => ({ from: kept[at - 1]?.end ?? 0, to: start }))
      .filter(({ from, to }) => from < to)
    if (gaps.length === 0) return false
    const fd = this.#disk.open(this.#pathOf(root), 'r+')
    try {
      for (const { from, to } of gaps) this.#disk.writeNow(fd, Buffer.alloc(to - from, ' '), from)
      await this.#disk.sync(fd)
    } finally {
      this.#disk.close(fd)
    }
    return true
  }

  /** Only saves space, so a failure is of no account. */
  async #compact(root: string): Promise<void> {
    try {
      const bytes = this.#read(root)
      const kept = thin(decodeRecords(bytes), Math.max(this.#listedAt, Date.now()))
      const content = Buffer.concat(kept.map(({ start, end }) => bytes.subarray(start, end)))
      if (content.length === 0)
        for (const path of [this.#pathOf(root), this.#endPathOf(root)]) await this.#disk.remove(path)
      else if (content.length < bytes.length) await replaceFile(this.#pathOf(root), content, this.#disk)
    } catch {}
  }

  #inTurn(change: () => Promise<void>): Promise<void> {
    const result = this.#changes.then(change).finally(() => this.edition++)
    this.#changes = result.catch(() => {})
    return result
  }

  #pathOf(root: string): string {
    return join(this.#directory, root)
  }

  #endPathOf(root: string): string {
    return join(this.#directory, `.${root}.end`)
  }

  #read(root: string): Buffer {
    return readIfPresent(this.#pathOf(root), this.#disk) ?? Buffer.alloc(0)
  }
}
