import { closeSync, rmSync } from 'node:fs'
import { type Log, silentLog } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { BlockIndex } from './block-index.js'
import { LocalBlocks } from './blocks.js'
import { type Disk, systemDisk } from './disk.js'
import { openLocked, tryOpenLocked } from './file-lock.js'
import { prepareRepo } from './layout.js'
import type { RepoPaths } from './paths.js'
import { Pins } from './pins.js'
import { recoverPacks } from './recover.js'
import { Roots } from './roots.js'
import { Shelf } from './shelf.js'
import { Space } from './space.js'

export interface RepoOptions {
  readonly hashOnRead?: boolean
  readonly log?: Log
  /** Throws the index away, if no other process has the repo open, so that it is built again from the packs. */
  readonly discardIndex?: boolean
}

/** Blocks, roots and pins on this machine. */
export class Repo {
  readonly paths: RepoPaths
  readonly index: BlockIndex
  readonly blocks: LocalBlocks
  readonly roots: Roots
  readonly pins: Pins
  readonly space: Space
  readonly snapshots: Shelf
  readonly shares: Shelf
  readonly images: Shelf
  readonly disk: Disk = systemDisk
  readonly #openLock: number

  /** Creates the repo on first use, and recovers from a crash. The caller closes it. */
  static async open(directory: string, options: RepoOptions = {}): Promise<Repo> {
    const paths = await prepareRepo(directory)
    const alone = options.discardIndex ? tryOpenLocked(paths.openLock, 'exclusive') : undefined
    if (alone !== undefined) {
      rmSync(paths.index, { recursive: true, force: true })
      closeSync(alone)
    }
    const repo = new Repo(paths, await openLocked(paths.openLock, 'shared'), options.hashOnRead ?? true)
    await recoverPacks(paths.packs, repo.index, options.log ?? silentLog)
    return repo
  }

  private constructor(paths: RepoPaths, openLock: number, hashOnRead: boolean) {
    this.paths = paths
    this.#openLock = openLock
    this.index = new BlockIndex(paths.index)
    this.blocks = new LocalBlocks(paths, this.index, hashOnRead)
    this.roots = new Roots(paths.roots, this.blocks)
    this.pins = new Pins(paths.pins, this.blocks)
    this.snapshots = new Shelf(this.disk, paths.snapshots, this.blocks)
    this.shares = new Shelf(this.disk, paths.shares, this.blocks)
    this.images = new Shelf(this.disk, paths.images, this.blocks)
    this.space = new Space(paths.packs)
  }

  /** Stores a verified block that was fetched. Fails when there is no room, which need not fail the read. */
  async cache(cid: Cid, bytes: Buffer): Promise<void> {
    this.space.claim(bytes.length, () => this.blocks.queuedBytes)
    await this.blocks.put(cid, bytes)
  }

  async close(): Promise<void> {
    try {
      await this.blocks.release()
    } finally {
      await this.index.close()
      closeSync(this.#openLock)
    }
  }
}
