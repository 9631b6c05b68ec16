import { readdirSync } from 'node:fs'
import { open, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { CidfsError } from '../errors.js'
import { type Cid, codecOf, formatCid, multihashOf, tryParseCid } from '../ipld/cid.js'
import type { LocalBlocks } from './blocks.js'
import { syncDirectory } from './durable-file.js'

const MAX_FILE_NAME = 255

/** The trees that collection keeps: one empty file each, so any process can pin and no index is needed. */
export class Pins {
  readonly #directory: string
  readonly #blocks: LocalBlocks

  constructor(directory: string, blocks: LocalBlocks) {
    this.#directory = directory
    this.#blocks = blocks
  }

  list(): Cid[] {
    return readdirSync(this.#directory)
      .sort()
      .flatMap((name) => tryParseCid(name) ?? [])
  }

  /** Makes the blocks put so far durable, then the pin. Call it within the lease that covers the tree. */
  async add(cid: Cid): Promise<void> {
    const name = formatCid(cid)
    if (name.length > MAX_FILE_NAME) throw new CidfsError('ENAMETOOLONG', `${name} is too long to pin`)
    await this.#blocks.sync()
    await (await open(join(this.#directory, name), 'w', 0o600)).close()
    await syncDirectory(this.#directory)
  }

  /** Removes the pin under either CID version. Returns false if there was none. */
  async remove(cid: Cid): Promise<boolean> {
    const pinned = this.list().filter((pin) => multihashOf(pin) === multihashOf(cid) && codecOf(pin) === codecOf(cid))
    for (const pin of pinned) await rm(join(this.#directory, formatCid(pin)), { force: true })
    await syncDirectory(this.#directory)
    return pinned.length > 0
  }
}
