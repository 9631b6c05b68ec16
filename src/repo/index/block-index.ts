import { during, errnoOf } from '../../errors.js'
import { coalesce, pacer } from '../../ipld/scheduling.js'
import type { Disk } from '../disk.js'
import { packPath } from '../pack-format.js'
import type { RepoPaths } from '../paths.js'
import type { Purpose, Space } from '../space.js'
import { Coverage } from './coverage.js'
import { countKept, encodeMerged, MIN_RUNS, mergedEntries, worthMerging } from './merge.js'
import { Run } from './run.js'
import { type Need, RunFiles, WORTH_SHRINKING } from './run-files.js'
import {
  bytesOfRun,
  Entry,
  encodeRun,
  type Indexed,
  KEY_BYTES,
  keyOf,
  type Location,
  locationAt,
  type PackFacts,
  prefixOf,
} from './run-format.js'

export interface AddOptions {
  readonly purpose: Purpose
  /** Without it a power cut may lose the run, which costs only a scan of the packs. */
  readonly durable?: boolean
  /** If the run cannot be written, this process keeps it in memory and the call succeeds. */
  readonly orKeep?: boolean
}

interface MergeOptions {
  readonly isVoid?: (location: Location) => boolean
  readonly need?: Need
}

/**
 * Where the blocks are. It names only bytes that are durable, and all that it holds can be found again in the packs.
 * It is a directory of runs that never change, so no process waits for another, and none needs a lock.
 */
export class BlockIndex {
  coverage = new Coverage([])
  /** Counts the times that a part turned out damaged or gone. Until the packs are scanned, a miss then means nothing. */
  faults = 0
  onFault: (() => void) | undefined
  /** While set, what a collection adds stays in memory, since on a full disk it must win room before it takes any. */
  isDeferring = false
  /** Set at first, and when another process has dropped entries. If that is collecting, it may not have written the new ones. */
  mayHaveMoved = true
  readonly #disk: Disk
  readonly #paths: RepoPaths
  readonly #space: Space
  readonly #files: RunFiles
  /** The smallest first. */
  #runs: Run[] = []
  /** Files that are damaged, or are being removed. New data must not come to depend on an entry that only those have. */
  readonly #ignored = new Set<string>()
  #rewriting: Promise<unknown> = Promise.resolve()

  constructor(disk: Disk, paths: RepoPaths, space: Space) {
    this.#disk = disk
    this.#paths = paths
    this.#space = space
    this.#files = new RunFiles(disk, paths, space)
  }

  /** False while this process knows something that it could not write. */
  get isOnDisk(): boolean {
    return this.#runs.every(({ path }) => path !== undefined)
  }

  /** Any one copy of a block. */
  find(multihash: string): Location | undefined {
    let found: Location | undefined
    this.#search(keyOf(multihash), (location) => {
      found = location
      return true
    })
    return found
  }

  copies(multihash: string): Location[] {
    const copies: Location[] = []
    this.#search(keyOf(multihash), (location) => {
      if (!copies.some(({ pack, offset }) => pack === location.pack && offset === location.offset))
        copies.push(location)
      return false
    })
    return copies
  }

  /** Takes in what other processes have done. */
  refresh(): void {
    for (let isStale = true; isStale; ) {
      const known = new Set(this.#runs.map((run) => run.path))
      const paths = new Set(this.#files.list().filter((path) => !this.#ignored.has(path)))
      const added: Run[] = []
      isStale = false
      for (const path of paths) {
        try {
          if (!known.has(path)) added.push(Run.open(this.#disk, path))
        } catch (error) {
          // It was merged into one that this listing may lack.
          if (errnoOf(error) === 'ENOENT' && !this.#files.list().includes(path)) isStale = true
          else this.#giveUp(path, error)
        }
      }
      const gone = isStale ? [] : this.#runs.filter(({ path }) => path !== undefined && !paths.has(path))
      if (added.length + gone.length === 0) continue
      const earlier = this.coverage
      this.#replace(gone, added)
      this.mayHaveMoved ||= !this.coverage.includes(earlier.facts)
      const isGone = (pack: number): boolean => this.#disk.stat(packPath(this.#paths.packs, pack)) === undefined
      if (gone.length > 0 && this.coverage.hasLostSince(earlier, isGone)) this.#fault()
    }
  }

  /** Other processes see the entries on return. */
  async add(entries: readonly Indexed[], facts: PackFacts, options: AddOptions): Promise<void> {
    const bytes = await encodeRun(entries, facts, pacer())
    if (this.isDeferring && options.purpose === 'collect') return this.#replace([], [Run.inMemory(bytes)])
    let path: string | undefined
    try {
      path = await this.#space.spending(bytes.length, options.purpose, () =>
        this.#files.write([[bytes]], options.durable),
      )
    } catch (error) {
      if (!options.orKeep) throw during('cannot write the index', error)
    }
    this.#replace([], this.#runs.some((run) => path && run.path === path) ? [] : [Run.inMemory(bytes, path)])
    void this.#tidy()
  }

  /** Writes what is only in memory. */
  async flush(): Promise<void> {
    // Another process may have scanned the same packs, and written what it found.
    if (!this.isOnDisk) this.refresh()
    const onDisk = new Coverage(this.#runs.flatMap(({ path, footer }) => (path ? footer : [])))
    const isWritten = ({ path, footer }: Run): boolean => !path && footer.cuts.length === 0 && onDisk.includes(footer)
    this.#replace(this.#runs.filter(isWritten), [])
    await this.#merge(() => this.#runs.filter(({ path }) => path === undefined), { need: 'due' })
  }

  /** Writes the whole index anew without the entries that `isVoid` picks. `isUrgent` lets it use the reserve. */
  async purge(isVoid: (location: Location) => boolean, { isUrgent = false } = {}): Promise<void> {
    await this.#merge(() => this.#runs, { isVoid, need: isUrgent ? 'urgent' : undefined })
  }

  /**
   * Gives back the room of entries whose packs are gone, a run at a time, so that it needs the least. It takes the runs
   * that are mostly of such packs, or with `isThorough` all that have any, and then joins runs that repeat
   * each other. It never fails.
   */
  async shrink({ isThorough }: { isThorough: boolean }): Promise<void> {
    const shares = this.#runs.map((run) => ({ run, share: this.coverage.shareCut(run.footer) }))
    for (const { run, share } of shares.sort((a, b) => b.share - a.share)) {
      if (run.path === undefined || share === 0 || (share < 0.5 && !isThorough)) continue
      await this.#merge(() => this.#runs.filter((other) => other === run)).catch(() => {})
    }
    const covered = this.#runs.reduce((sum, { footer }) => sum + new Coverage([footer]).bytes, 0)
    const hasRepeats = covered > this.coverage.bytes * (1 + WORTH_SHRINKING)
    if (isThorough && hasRepeats) await this.#merge(() => this.#runs).catch(() => {})
  }

  /** What it takes on disk, roughly. */
  get bytes(): number {
    return bytesOfRun(this.#runs.reduce((sum, { footer }) => sum + footer.count, 0))
  }

  /** Removes all of it, which counts as a fault. */
  async discard(): Promise<void> {
    await this.#rewriting
    for (const path of this.#files.list()) await this.#disk.remove(path)
    this.#replace(this.#runs, [])
    this.#fault()
  }

  /** Every entry, in the order of the keys. It ends early, with a fault, if a part is damaged. */
  async scan(visit: (location: Location, key: () => string) => void): Promise<void> {
    const runs = this.#runs.map((run) => run.hold())
    const pace = pacer()
    try {
      let count = 0
      for (const { page, at } of mergedEntries(runs, this.#pageOf)) {
        const location = locationAt(page, at)
        if (this.#isValid(location)) visit(location, () => page.toString('latin1', at, at + KEY_BYTES))
        if (++count % 1024 === 0) await pace()
      }
    } finally {
      for (const run of runs) run.release()
    }
  }

  async close(): Promise<void> {
    await this.#tidy()
    this.#replace(this.#runs, [])
  }

  readonly #tidy = coalesce(async (): Promise<void> => {
    if (!this.isOnDisk && !this.isDeferring) await this.flush().catch(() => {})
    await this.#merge(() => worthMerging(this.#mergeable())).catch(() => {})
  })

  /** A run that there is no room to copy must not keep the smaller ones apart. */
  #mergeable(): Run[] {
    if (this.#runs.length < MIN_RUNS) return []
    const most = this.#disk.space(this.#paths.dir).free / (4 * Entry.bytes)
    return this.#runs.filter(({ path, footer }) => (path || !this.isDeferring) && footer.count < most)
  }

  #merge(choose: () => readonly Run[], { isVoid, need }: MergeOptions = {}): Promise<void> {
    const merge = async (): Promise<void> => {
      // A run that another process has since merged away would bring back the entries of packs that are gone.
      if (choose().length > 0) this.refresh()
      const inputs = choose().map((run) => run.hold())
      try {
        if (inputs.length === 0) return
        const keep = (page: Buffer, at: number): boolean => {
          const location = locationAt(page, at)
          return this.#isValid(location) && !isVoid?.(location)
        }
        const count = inputs.reduce((sum, { footer }) => sum + footer.count + 1, 0)
        await this.#files.makeRoom(count, () => countKept(mergedEntries(inputs, this.#pageOf), keep), need)
        const parts = encodeMerged(mergedEntries(inputs, this.#pageOf), keep, this.#factsOf(inputs))
        const path = await this.#files.write(parts, true)
        this.#replace(inputs, this.#runs.some((run) => run.path === path) ? [] : [Run.open(this.#disk, path)])
        const old = inputs.flatMap((input) => input.path ?? [])
        for (const each of old) this.#ignored.add(each)
        for (const each of old) await this.#disk.remove(each).then(() => this.#ignored.delete(each))
      } finally {
        for (const run of inputs) run.release()
      }
    }
    const merging = this.#rewriting.then(merge)
    this.#rewriting = merging.catch(() => {})
    return merging
  }

  /** The mark of a removed pack outlasts every run that has entries in it, since a crash may leave any of the inputs. */
  #factsOf(inputs: readonly Run[]): PackFacts {
    const { covered, cuts } = new Coverage(inputs.map(({ footer }) => footer)).facts
    const elsewhere = new Set(this.#runs.flatMap(({ footer }) => footer.covered.map(([pack]) => pack)))
    const isNeeded = (pack: number): boolean =>
      elsewhere.has(pack) || this.#disk.stat(packPath(this.#paths.packs, pack)) !== undefined
    return {
      covered: covered
        .map(([pack, from, to]) => [pack, from, Math.min(to, this.coverage.cutOf(pack))] as const)
        .filter(([, from, to]) => from < to),
      cuts: cuts.filter(([pack]) => isNeeded(pack)),
    }
  }

  #isValid({ pack, offset, length }: Location): boolean {
    return offset + length <= this.coverage.cutOf(pack)
  }

  #search(key: string, visit: (location: Location) => boolean): void {
    const prefix = prefixOf(key)
    const visitValid = (location: Location): boolean => this.#isValid(location) && visit(location)
    for (const run of this.#runs) {
      try {
        if (run.search(key, prefix, visitValid)) return
      } catch (error) {
        this.#drop(run, error)
      }
    }
  }

  readonly #pageOf = (run: Run, number: number): Buffer | undefined => {
    try {
      return run.page(number)
    } catch (error) {
      this.#drop(run, error)
      throw during('cannot read the index', error)
    }
  }

  #drop(run: Run, error: unknown): void {
    this.#replace([run], [])
    this.#giveUp(run.path as string, error)
  }

  #giveUp(path: string, error: unknown): void {
    this.#ignored.add(path)
    if (errnoOf(error) === 'EBADMSG') this.#disk.remove(path).catch(() => {})
    this.#fault()
  }

  #fault(): void {
    this.faults++
    this.onFault?.()
  }

  #replace(gone: readonly Run[], added: readonly Run[]): void {
    for (const run of this.#runs.filter((run) => gone.includes(run))) run.release()
    const kept = this.#runs.filter((run) => !gone.includes(run))
    this.#runs = [...added, ...kept].sort((a, b) => a.footer.count - b.footer.count)
    this.coverage = new Coverage(this.#runs.map(({ footer }) => footer))
  }
}
