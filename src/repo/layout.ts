import { chmodSync, existsSync, mkdirSync, readdirSync } from 'node:fs'
import { dirname } from 'node:path'
import { CidfsError, during } from '../errors.js'
import { readIfPresent, replaceFile, syncDirectory } from './durable-file.js'
import { type RepoPaths, repoPaths } from './paths.js'

const FORMAT_VERSION = 1
const FOLDERS = [
  'packs',
  'roots',
  'pins',
  'snapshots',
  'history',
  'shares',
  'images',
  'leases',
  'mounts',
  'keys',
  'published',
  'records',
] as const
const VERSION_LINE = /^cidfs (\d+)\s*$/

/** Checks the format version, or lays out a new repo. */
export async function prepareRepo(directory: string): Promise<RepoPaths> {
  const paths = repoPaths(directory)
  try {
    mkdirSync(paths.dir, { recursive: true, mode: 0o700 })
    if (!checkRepo(paths)) await create(paths)
    for (const folder of FOLDERS) {
      if (mkdirSync(paths[folder], { recursive: true, mode: 0o700 })) await syncDirectory(paths.dir)
    }
  } catch (error) {
    throw during(`cannot open the repo ${paths.dir}`, error)
  }
  return paths
}

/** Changes nothing. False if the repo is yet to be laid out; throws if the directory cannot be one. */
export function checkRepo(paths: RepoPaths): boolean {
  const line = readIfPresent(paths.version)?.toString()
  if (line !== undefined) checkVersion(line)
  else if (existsSync(paths.dir)) checkEmpty(paths)
  return line !== undefined
}

function checkEmpty(paths: RepoPaths): void {
  const names = readdirSync(paths.dir)
  const foreign = names.find((name) => !name.startsWith('.') && name !== 'config' && name !== 'lost+found')
  // With a version file by now, another process is creating it too.
  if (foreign !== undefined && readIfPresent(paths.version) === undefined) {
    throw new CidfsError('ENOTEMPTY', `it holds other files, such as ${JSON.stringify(foreign)}; choose another --repo`)
  }
}

async function create(paths: RepoPaths): Promise<void> {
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
