import { chmodSync, closeSync, mkdirSync, readdirSync, rmSync } from 'node:fs'
import { dirname } from 'node:path'
import { CidfsError, during, type Log, silentLog } from '../errors.js'
import { BlockIndex } from './block-index.js'
import { LocalBlocks } from './blocks.js'
import { readIfPresent, replaceFile, syncDirectory } from './durable-file.js'
import { openLocked, tryOpenLocked } from './file-lock.js'
import { type RepoPaths, repoPaths } from './paths.js'
import { Pins } from './pins.js'
import { recoverPacks } from './recover.js'
import { Roots } from './roots.js'
import { Space } from './space.js'

const FORMAT_VERSION = 1
const VERSION_LINE = /^cidfs (\d+)\s*$/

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
    this.space = new Space(paths.packs)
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

/** Checks the format version, or lays out a new repo. */
export async function prepareRepo(directory: string): Promise<RepoPaths> {
  const paths = repoPaths(directory)
  try {
    mkdirSync(paths.dir, { recursive: true, mode: 0o700 })
    const line = readIfPresent(paths.version)?.toString()
    if (line === undefined) await create(paths)
    else checkVersion(line)
    const { packs, roots, pins, leases, mounts, keys, published, records } = paths
    for (const folder of [packs, roots, pins, leases, mounts, keys, published, records]) {
      if (mkdirSync(folder, { recursive: true, mode: 0o700 })) await syncDirectory(paths.dir)
    }
  } catch (error) {
    throw during(`cannot open the repo ${paths.dir}`, error)
  }
  return paths
}

async function create(paths: RepoPaths): Promise<void> {
  const names = readdirSync(paths.dir)
  const foreign = names.find((name) => !name.startsWith('.') && name !== 'config' && name !== 'lost+found')
  // With a version file by now, another process is creating it too.
  if (foreign !== undefined && readIfPresent(paths.version) === undefined) {
    throw new CidfsError('ENOTEMPTY', `it holds other files, such as ${JSON.stringify(foreign)}; choose another --repo`)
  }
  chmodSync(paths.dir, 0o700)
  await replaceFile(paths.version, `cidfs ${FORMAT_VERSION}\n`)
  await syncDirectory(dirname(paths.dir)).catch(() => {})
}

function checkVersion(line: string): void {
  const version = VERSION_LINE.exec(line)?.[1]
  if (version === undefined) throw new CidfsError('EINVAL', 'it is not a cidfs repo; attach a Kubo repo with --kubo')
  if (Number(version) > FORMAT_VERSION) {
    throw new CidfsError('ENOTSUP', `it has format version ${version}, newer than ${FORMAT_VERSION}; upgrade cidfs`)
  }
}
