import { closeSync, readdirSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { readIfPresent, replaceFile } from '../repo/durable-file.js'
import { openLocked } from '../repo/file-lock.js'
import type { KeyName } from './name.js'
import { decodeRecord, type IpnsRecord, isNewer } from './record.js'

/** Visitors of a gateway can ask for any number of names. Past this, the quarter that changed longest ago is dropped. */
const MAX_RECORDS = 10_000
const COUNT_EVERY = 100

/** The newest record seen of each name, so that no remote can turn a name back, even after a restart. */
export class SeenRecords {
  readonly #directory: string
  #writes = 0

  constructor(directory: string) {
    this.#directory = directory
  }

  /** It may have expired. */
  async get(name: KeyName): Promise<IpnsRecord | undefined> {
    const bytes = readIfPresent(join(this.#directory, name))
    return bytes && decodeRecord(bytes).catch(() => undefined)
  }

  /** Keeps a verified record if it is the newer, and returns whichever is. */
  async offer(name: KeyName, record: IpnsRecord): Promise<IpnsRecord> {
    const lock = await openLocked(join(this.#directory, '.lock'), 'exclusive')
    try {
      const known = await this.get(name)
      if (!isNewer(record, known)) return known as IpnsRecord
      await replaceFile(join(this.#directory, name), record.bytes)
      if (++this.#writes % COUNT_EVERY === 0) this.#prune()
      return record
    } finally {
      closeSync(lock)
    }
  }

  #prune(): void {
    const names = readdirSync(this.#directory).filter((name) => !name.startsWith('.'))
    if (names.length <= MAX_RECORDS) return
    const files = names.map((name) => join(this.#directory, name)).map((path) => ({ path, at: statSync(path).mtimeMs }))
    for (const { path } of files.sort((a, b) => a.at - b.at).slice(0, MAX_RECORDS / 4)) rmSync(path)
  }
}
