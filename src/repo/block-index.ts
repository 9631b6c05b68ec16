import { type Database, open, type RootDatabase } from 'lmdb'
import { CidfsError, messageOf } from '../errors.js'
import { pacer } from '../ipld/scheduling.js'

/** Where a block's bytes are. */
export interface Location {
  readonly pack: number
  readonly offset: number
  readonly length: number
}

export interface Indexed extends Location {
  readonly multihash: string
}

const NUMBER_BYTES = 6
const SCAN_BATCH = 1000

/** Multihash to location, in LMDB, shared by all processes. It only names bytes that are already durable. */
export class BlockIndex {
  readonly #root: RootDatabase
  readonly #blocks: Database<Buffer, Buffer>
  /** Pack number to the length of the pack that has been indexed. */
  readonly #packs: Database<Buffer, Buffer>
  readonly #key = Buffer.alloc(256)

  constructor(path: string) {
    const binary = { keyEncoding: 'binary', encoding: 'binary' } as const
    try {
      // Without overlappingSync a commit's promise means durable, and the file stays plain LMDB.
      this.#root = open({ path, noSubdir: false, overlappingSync: false, maxReaders: 1024 })
      this.#blocks = this.#root.openDB({ name: 'blocks', ...binary })
      this.#packs = this.#root.openDB({ name: 'packs', ...binary })
    } catch (error) {
      throw new CidfsError('EIO', `cannot open the index ${path}: ${messageOf(error)}; run \`cidfs fsck --repair\``)
    }
  }

  find(multihash: string): Location | undefined {
    const value = this.#blocks.getBinaryFast(this.#key.subarray(0, this.#key.write(multihash, 'latin1')))
    return value && decodeLocation(value)
  }

  /** Reads come from a snapshot that lasts a moment. This takes a new one, to see what other processes did. */
  refresh(): void {
    this.#root.resetReadTxn()
  }

  indexedLength(pack: number): number | undefined {
    return this.#packs.getBinary(encodeNumber(pack))?.readUIntBE(0, NUMBER_BYTES)
  }

  packs(): number[] {
    return [...this.#packs.getKeys().map((key) => key.readUIntBE(0, NUMBER_BYTES))]
  }

  /** Durable on return. The lengths are recorded last, so they never cover an entry that a crash lost. */
  async add(entries: Iterable<Indexed>, lengths: Iterable<readonly [pack: number, length: number]>): Promise<void> {
    const pace = pacer()
    const commits = new Set<Promise<unknown>>()
    let last: Promise<unknown> | undefined
    for (const entry of entries) {
      const commit = this.#blocks.put(Buffer.from(entry.multihash, 'latin1'), encodeLocation(entry))
      if (commit !== last) commits.add(committed(commit))
      last = commit
      const pause = pace()
      if (pause) await pause
    }
    if (commits.size > 1) await Promise.all(commits)
    for (const [pack, length] of lengths) {
      commits.add(committed(this.#packs.put(encodeNumber(pack), encodeNumber(length))))
    }
    await Promise.all(commits)
  }

  /** Removes each entry unless another process has meanwhile stored the block in a new place. */
  async remove(entries: readonly Indexed[]): Promise<void> {
    if (entries.length === 0) return
    const removeAll = (): void => {
      for (const { multihash, pack, offset } of entries) {
        const now = this.find(multihash)
        if (now?.pack === pack && now.offset === offset) this.#blocks.removeSync(Buffer.from(multihash, 'latin1'))
      }
    }
    await committed(this.#root.transaction(removeAll))
  }

  async forgetPack(pack: number): Promise<void> {
    await committed(this.#packs.remove(encodeNumber(pack)))
  }

  /** Every entry, a batch at a time, with no read transaction held in between. */
  *batches(): Generator<Indexed[]> {
    for (let start = Buffer.of(0); ; ) {
      const batch: Indexed[] = []
      for (const { key, value } of this.#blocks.getRange({ start, limit: SCAN_BATCH })) {
        batch.push({ multihash: key.toString('latin1'), ...decodeLocation(value) })
      }
      const last = batch.at(-1)
      if (last === undefined) return
      start = Buffer.from(`${last.multihash}\0`, 'latin1')
      yield batch
    }
  }

  close(): Promise<void> {
    return this.#root.close()
  }
}

/** lmdb reports the cause of a failed commit through a second promise, which must be handled too. */
function committed(commit: Promise<unknown>): Promise<unknown> {
  const outcome = commit.catch(async (error: { commitError?: Promise<unknown> }) => {
    const cause = (await error.commitError?.catch((reason: unknown) => reason)) ?? error
    const code = /No space left/.test(messageOf(cause)) ? 'ENOSPC' : 'EIO'
    throw new CidfsError(code, `cannot write the index: ${messageOf(cause)}`, { cause })
  })
  outcome.catch(() => {})
  return outcome
}

function encodeNumber(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(NUMBER_BYTES)
  bytes.writeUIntBE(value, 0, NUMBER_BYTES)
  return bytes
}

function encodeLocation({ pack, offset, length }: Location): Buffer {
  const bytes = Buffer.allocUnsafe(NUMBER_BYTES + 8)
  bytes.writeUInt32BE(length, bytes.writeUInt32BE(offset, bytes.writeUIntBE(pack, 0, NUMBER_BYTES)))
  return bytes
}

function decodeLocation(bytes: Buffer): Location {
  return {
    pack: bytes.readUIntBE(0, NUMBER_BYTES),
    offset: bytes.readUInt32BE(NUMBER_BYTES),
    length: bytes.readUInt32BE(NUMBER_BYTES + 4),
  }
}
