import { join } from 'node:path'
import { CidfsError } from '../errors.js'
import { type Cid, formatCid, tryParseCid } from '../ipld/cid.js'
import type { LocalBlocks } from './blocks.js'
import { readIfPresent, replaceFile } from './durable-file.js'
import type { Packs } from './packs.js'

export const MFS_ROOT = 'mfs'
const SENT = '.sent'

/** The pointer to the version of a tree that Kubo has, against which the next is compared. It keeps no blocks. */
export const sentRootOf = (root: string): string => root + SENT

/** Named pointers to trees, which collection keeps. Anyone may read them; only the repo's owner moves those of trees. */
export class Roots {
  readonly #packs: Packs
  readonly #directory: string
  readonly #blocks: LocalBlocks

  constructor(packs: Packs, blocks: LocalBlocks) {
    this.#packs = packs
    this.#directory = packs.paths.roots
    this.#blocks = blocks
  }

  pathOf(name: string): string {
    return join(this.#directory, name)
  }

  get(name: string): Cid | undefined {
    const text = readIfPresent(this.pathOf(name), this.#packs.disk)?.toString()
    if (text === undefined) return undefined
    const cid = tryParseCid(text.trim())
    if (cid === undefined) throw new CidfsError('EIO', `${this.pathOf(name)} holds no CID; restore it from a backup`)
    return cid
  }

  /** Of the trees. */
  names(): string[] {
    return this.#all().filter((name) => !name.endsWith(SENT))
  }

  /** Whether Kubo has that as the present version of any tree. */
  isSent(cid: Cid): boolean {
    return this.#all().some((name) => name.endsWith(SENT) && this.get(name) === cid)
  }

  list(): Map<string, Cid> {
    const roots = new Map<string, Cid>()
    for (const name of this.names()) {
      const cid = this.get(name)
      if (cid !== undefined) roots.set(name, cid)
    }
    return roots
  }

  /** Makes the blocks put so far durable, then moves the pointer atomically. */
  async set(name: string, cid: Cid): Promise<void> {
    await this.#blocks.sync()
    await this.point(name, cid)
  }

  /** The same for a tree whose blocks are durable already. */
  async point(name: string, cid: Cid): Promise<void> {
    const { disk, space } = this.#packs
    await space.spending(0, 'save', () => replaceFile(this.pathOf(name), `${formatCid(cid)}\n`, disk))
  }

  async remove(name: string): Promise<void> {
    await this.#packs.disk.remove(this.pathOf(name))
    await this.#packs.disk.syncDirectory(this.#directory)
  }

  #all(): string[] {
    return this.#packs.disk.list(this.#directory).filter((name) => !name.startsWith('.'))
  }
}
