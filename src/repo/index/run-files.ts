import { randomUUID } from 'node:crypto'
import { join } from 'node:path'
import { CidfsError, errnoOf } from '../../errors.js'
import type { Disk } from '../disk.js'
import type { RepoPaths } from '../paths.js'
import type { Space } from '../space.js'
import { bytesOfRun, Entry } from './run-format.js'

const SUFFIX = '.run'
/** The share of its entries that a merge has to drop to be made on a disk with little room. */
export const WORTH_SHRINKING = 1 / 64

/** With none, a merge wants room to spare. One that is due takes what is free, and an urgent one the reserve too. */
export type Need = 'due' | 'urgent' | undefined

/** The index's directory, and the room for another file in it. */
export class RunFiles {
  readonly #disk: Disk
  readonly #paths: RepoPaths
  readonly #space: Space

  constructor(disk: Disk, paths: RepoPaths, space: Space) {
    this.#disk = disk
    this.#paths = paths
    this.#space = space
  }

  /** Throws ENOSPC unless a merge of so many entries may be written. One that drops more than a few counts as urgent. */
  async makeRoom(count: number, countKept: () => Promise<number>, need: Need): Promise<void> {
    const free = (): number => this.#disk.space(this.#paths.dir).free
    if (free() >= 2 * count * Entry.bytes) return
    const kept = need === 'due' ? count : await countKept()
    const lacking = (): number => bytesOfRun(kept) - free()
    const isUrgent = need === 'urgent' || (need === undefined && count - kept > count * WORTH_SHRINKING)
    if (isUrgent && lacking() > 0 && lacking() < this.#space.reserved()) this.#space.spend(lacking(), 'collect')
    if (lacking() > 0 || !(isUrgent || need)) throw new CidfsError('ENOSPC', 'no room for the index')
  }

  async write(parts: Iterable<Buffer[]> | AsyncIterable<Buffer[]>, durable = false): Promise<string> {
    const disk = this.#disk
    const name = randomUUID()
    const [temporary, path] = [join(this.#paths.index, `.${name}`), join(this.#paths.index, name + SUFFIX)]
    disk.makeDirectory(this.#paths.index)
    const fd = disk.open(temporary, 'wx')
    try {
      let at = 0
      for await (const part of parts) {
        await disk.write(fd, part, at)
        for (const { length } of part) at += length
      }
      if (durable) await disk.sync(fd)
      await disk.rename(temporary, path)
      if (durable) await disk.syncDirectory(this.#paths.index)
      return path
    } catch (error) {
      await disk.remove(temporary).catch(() => {})
      throw error
    } finally {
      disk.close(fd)
    }
  }

  list(): string[] {
    try {
      const names = this.#disk.list(this.#paths.index)
      return names.filter((name) => name.endsWith(SUFFIX)).map((name) => `${this.#paths.index}/${name}`)
    } catch (error) {
      if (errnoOf(error) === 'ENOENT') return []
      throw error
    }
  }
}
