import { join } from 'node:path'
import { CidfsError } from '../errors.js'
import { type Cid, Codec, codecOf, formatCid, multihashOf, SHA2_256_PREFIX, tryParseCid } from '../ipld/cid.js'
import type { LocalBlocks } from './blocks.js'
import type { Disk } from './disk.js'

const MAX_FILE_NAME = 255

/** The trees that collection keeps: one empty file each, so any process can pin and no index is needed. */
export class Pins {
  readonly #disk: Disk
  readonly #directory: string
  readonly #blocks: LocalBlocks

  constructor(disk: Disk, directory: string, blocks: LocalBlocks) {
    this.#disk = disk
    this.#directory = directory
    this.#blocks = blocks
  }

  list(): Cid[] {
    return this.#disk
      .list(this.#directory)
      .sort()
      .flatMap((name) => tryParseCid(name) ?? [])
  }

  /** Makes the blocks put so far durable, then the pin. Call it within the lease that covers the tree. */
  async add(cid: Cid): Promise<void> {
    const name = formatCid(cid)
    if (name.length > MAX_FILE_NAME) throw new CidfsError('ENAMETOOLONG', `${name} is too long to pin`)
    await this.#blocks.sync()
    this.#disk.close(this.#disk.open(join(this.#directory, name), 'w'))
    await this.#disk.syncDirectory(this.#directory)
  }

  /** Removes the pin under either CID version. Returns false if there was none. */
  async remove(cid: Cid): Promise<boolean> {
    const names = spellingsOf(cid)
      .map(formatCid)
      .filter(({ length }) => length <= MAX_FILE_NAME)
    const paths = names.map((name) => join(this.#directory, name)).filter((path) => this.#disk.stat(path))
    for (const path of paths) await this.#disk.remove(path)
    await this.#disk.syncDirectory(this.#directory)
    return paths.length > 0
  }
}

function spellingsOf(cid: Cid): Cid[] {
  const multihash = multihashOf(cid)
  const hasTwo = codecOf(cid) === Codec.dagPb && multihash.startsWith(SHA2_256_PREFIX)
  return hasTwo ? [multihash as Cid, `\x01\x70${multihash}` as Cid] : [cid]
}
