import { hash } from 'node:crypto'
import { join } from 'node:path'
import { CidfsError } from '../errors.js'
import { type Cid, formatCid, parseCid } from '../ipld/cid.js'
import type { Disk } from './disk.js'
import { createFile, readIfPresent, replaceFile } from './durable-file.js'

export interface Shelved {
  readonly name: string
  readonly cid: Cid
  /** When it was put here, in milliseconds since 1970. */
  readonly time: number
  /** More trees to keep with it. */
  readonly also: readonly Cid[]
  /** Whatever else its user records. It must survive JSON. */
  readonly note: unknown
}

/** A flipped bit leaves a valid CID, and collection would take its tree for one that was never fetched. */
const sumOf = ({ name, cid, also }: { name: string; cid: string; also: string[] }): string =>
  hash('sha256', [name, cid, ...also].join(' ')).slice(0, 12)

/** Trees kept from collection under names: snapshots, shares or images. Any process may change them. */
export class Shelf {
  readonly #disk: Disk
  readonly #directory: string
  readonly #blocks: { sync(): Promise<void> }

  constructor(disk: Disk, directory: string, blocks: { sync(): Promise<void> }) {
    this.#disk = disk
    this.#directory = directory
    this.#blocks = blocks
  }

  get(name: string): Shelved | undefined {
    return this.#read(this.#pathOf(name))
  }

  /** Sorted by name. A damaged entry fails it, unless `onDamage` takes its path. */
  list(onDamage?: (path: string) => void): Shelved[] {
    const files = this.#disk.list(this.#directory).filter((file) => !file.startsWith('.'))
    const found = files.flatMap((file) => this.#read(join(this.#directory, file), onDamage) ?? [])
    return found.sort((a, b) => (a.name < b.name ? -1 : 1))
  }

  trees(): Cid[] {
    return this.list().flatMap(({ cid, also }) => [cid, ...also])
  }

  /**
   * Makes the blocks put so far durable, then the entry. Call it within the lease that covers the trees. Without
   * `replace`, fails with EEXIST if the name is taken.
   */
  async put(
    name: string,
    cid: Cid,
    { also = [], note, replace = false }: { also?: readonly Cid[]; note?: unknown; replace?: boolean } = {},
  ): Promise<void> {
    await this.#blocks.sync()
    const entry = { name, cid: formatCid(cid), time: Date.now(), also: also.map(formatCid), note }
    const text = JSON.stringify({ ...entry, sum: sumOf(entry) })
    await (replace ? replaceFile : createFile)(this.#pathOf(name), `${text}\n`, this.#disk)
  }

  /** Returns false if there was no such name. */
  async remove(name: string): Promise<boolean> {
    if (this.#disk.stat(this.#pathOf(name)) === undefined) return false
    await this.#disk.remove(this.#pathOf(name))
    await this.#disk.syncDirectory(this.#directory)
    return true
  }

  /** By a hash, since a name may be long, hold slashes, or differ from another only in case. */
  #pathOf(name: string): string {
    return join(this.#directory, `${hash('sha256', name).slice(0, 32)}.json`)
  }

  #read(path: string, onDamage?: (path: string) => void): Shelved | undefined {
    const text = readIfPresent(path, this.#disk)?.toString()
    if (text === undefined) return undefined
    try {
      const { name, cid, time, also, note, sum } = JSON.parse(text)
      if (sum !== undefined && sum !== sumOf({ name, cid, also })) throw new Error('it names other trees than it did')
      return { name, cid: parseCid(cid), time, also: also.map(parseCid), note }
    } catch {
      if (onDamage) return void onDamage(path)
      throw new CidfsError('EIO', `${path} is damaged; restore it from a backup, or remove it`)
    }
  }
}
