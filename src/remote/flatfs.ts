import { readFile, stat } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import { base32upper } from 'multiformats/bases/base32'
import { errnoOf } from '../errors.js'
import { type Cid, multihashOf } from '../ipld/cid.js'
import { MAX_BLOCK_BYTES } from '../ipld/store.js'
import { readIfPresent } from '../repo/durable-file.js'
import { RemoteFailure } from './failure.js'
import { parseJson } from './http.js'

const SHARDING = /^\/repo\/flatfs\/shard\/v1\/(prefix|suffix|next-to-last)\/(\d{1,2})\s*$/

/** Reads the blocks of a stopped Kubo, which keeps each in a file named for its multihash. It writes nothing. */
export class Flatfs {
  readonly #directory: string
  readonly #shardOf: (key: string) => string

  /** Undefined if the repo keeps its blocks in some other way. */
  static open(repoDir: string): Flatfs | undefined {
    type Spec = { mounts: { mountpoint?: string; path?: string }[] }
    const { mounts } = parseJson<Spec>(readIfPresent(join(repoDir, 'datastore_spec')) ?? '{}')
    const directory = resolve(repoDir, mounts?.find(({ mountpoint }) => mountpoint === '/blocks')?.path ?? 'blocks')
    const [, kind, digits] = SHARDING.exec(readIfPresent(join(directory, 'SHARDING'))?.toString() ?? '') ?? []
    const width = Number(digits)
    if (kind === 'prefix') return new Flatfs(directory, (key) => key.slice(0, width))
    if (kind === 'suffix') return new Flatfs(directory, (key) => key.slice(-width))
    return kind === undefined ? undefined : new Flatfs(directory, (key) => key.slice(-width - 1, -1))
  }

  private constructor(directory: string, shardOf: (key: string) => string) {
    this.#directory = directory
    this.#shardOf = shardOf
  }

  /** Unverified bytes. */
  async read(cid: Cid): Promise<Buffer> {
    // Before repo version 12, the whole CID was the key.
    for (const binary of new Set([multihashOf(cid), cid])) {
      const key = base32upper.baseEncode(Buffer.from(binary, 'latin1'))
      const path = join(this.#directory, this.#shardOf(key), `${key}.data`)
      try {
        if ((await stat(path)).size <= MAX_BLOCK_BYTES) return await readFile(path)
        throw new RemoteFailure('missing', 'its copy of the block is over 2 MiB')
      } catch (error) {
        if (errnoOf(error) !== 'ENOENT') throw error
      }
    }
    throw new RemoteFailure('missing', 'its daemon is stopped, and the block is not in its repo')
  }
}
