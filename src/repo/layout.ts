import { chmodSync, closeSync, existsSync, readdirSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { CidfsError, during } from '../errors.js'
import { type Disk, systemDisk } from './disk.js'
import { readIfPresent, replaceFile } from './durable-file.js'
import { openLocked } from './file-lock.js'
import { type RepoPaths, repoPaths } from './paths.js'
import { networkFilesystemAt } from './system-calls.js'

const FORMAT_VERSION = 2
const FOLDERS = [
  ...(['packs', 'index', 'roots', 'journals', 'pins', 'snapshots', 'history', 'shares', 'images'] as const),
  ...(['leases', 'mounts', 'keys', 'published', 'records'] as const),
]
const MAY_COME_FIRST = ['config', 'swarm.key', 'lost+found']
const VERSION_LINE = /^cidfs (\d+)\s*$/
const FORMAT_1_INDEX = ['data.mdb', 'lock.mdb']
const MIGRATION_PATIENCE_MS = 1000

/** Lays out a new repo, or brings an older one to this format. */
export async function prepareRepo(directory: string, disk = systemDisk): Promise<RepoPaths> {
  const paths = repoPaths(directory)
  try {
    disk.makeDirectory(paths.dir)
    if (!checkRepo(paths)) await create(paths, disk)
    else if (versionOf(paths) !== FORMAT_VERSION) await migrate(paths, disk)
    if (FOLDERS.filter((folder) => disk.makeDirectory(paths[folder])).length > 0) await disk.syncDirectory(paths.dir)
  } catch (error) {
    throw during(`cannot open the repo ${paths.dir}`, error)
  }
  return paths
}

/** Changes nothing. False if the repo is yet to be laid out; throws if the directory cannot be one. */
export function checkRepo(paths: RepoPaths): boolean {
  if (!existsSync(paths.dir)) return false
  const network = networkFilesystemAt(paths.dir)
  if (network !== undefined) {
    throw new CidfsError(
      'ENOTSUP',
      `it is on ${network}, whose locks and caches are not safe for it; move it to a local disk`,
    )
  }
  if (versionOf(paths) !== undefined) return true
  const names = readdirSync(paths.dir)
  const foreign = names.find((name) => !name.startsWith('.') && !MAY_COME_FIRST.includes(name))
  // With a version file by now, another process is creating it too.
  if (foreign !== undefined && versionOf(paths) === undefined) {
    throw new CidfsError('ENOTEMPTY', `it holds other files, such as ${JSON.stringify(foreign)}; choose another --repo`)
  }
  return false
}

function versionOf(paths: RepoPaths): number | undefined {
  const line = readIfPresent(paths.version)?.toString()
  if (line === undefined) return undefined
  const version = VERSION_LINE.exec(line)?.[1]
  if (version === undefined) throw new CidfsError('EINVAL', 'it is not a cidfs repo; attach a Kubo repo with --kubo')
  if (Number(version) > FORMAT_VERSION) {
    throw new CidfsError('ENOTSUP', `it has format version ${version}, newer than ${FORMAT_VERSION}; upgrade cidfs`)
  }
  return Number(version)
}

async function create(paths: RepoPaths, disk: Disk): Promise<void> {
  chmodSync(paths.dir, 0o700)
  await replaceFile(paths.version, `cidfs ${FORMAT_VERSION}\n`, disk)
  await disk.syncDirectory(dirname(paths.dir)).catch(() => {})
}

/**
 * Format 1 differs only in its index, and either format builds a missing one from the packs. So the repo is whole at
 * every step, and removing the old index first makes room on a full disk.
 */
async function migrate(paths: RepoPaths, disk: Disk): Promise<void> {
  const lock = await openLocked(paths.openLock, 'exclusive', MIGRATION_PATIENCE_MS).catch(() => undefined)
  try {
    if (versionOf(paths) === FORMAT_VERSION) return
    if (lock === undefined) {
      throw new CidfsError(
        'EBUSY',
        'an older cidfs has it open; end that with `cidfs unmount`, and the repo is upgraded',
      )
    }
    for (const name of FORMAT_1_INDEX) await disk.remove(join(paths.index, name))
    await replaceFile(paths.upgraded, '', disk)
    await replaceFile(paths.version, `cidfs ${FORMAT_VERSION}\n`, disk)
  } finally {
    if (lock !== undefined) closeSync(lock)
  }
}
