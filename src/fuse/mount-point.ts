import { mkdir, readdir, readlink, realpath } from 'node:fs/promises'
import { constants } from 'node:os'
import { basename, dirname, join, resolve } from 'node:path'
import { CidfsError, during, errnoOf, type Log } from '../errors.js'
import { mountAt, repoOf } from './mount-table.js'
import { runProgram } from './programs.js'
import { unmountDirectory } from './unmount.js'

const MAX_SYMLINKS = 40
const DEAD_MOUNT_ERRNOS = [constants.errno.ENOTCONN, constants.errno.ECONNABORTED, constants.errno.ENXIO]
const ANSWER_PATIENCE_MS = 10_000
export const SILENCE_CURE =
  'resume its process if it is stopped (`kill -CONT`), since killing it loses what is not saved'

/** The path as the mount table has it, found without touching what is mounted there. */
export async function canonicalMountPoint(directory: string): Promise<string> {
  let path = resolve(directory)
  for (let hops = 0; hops < MAX_SYMLINKS; hops++) {
    const parent = await realpath(dirname(path)).catch(() => dirname(path))
    path = join(parent, basename(path))
    const target = mountAt(path) ? undefined : await readlink(path).catch(() => undefined)
    if (target === undefined) break
    path = resolve(parent, target)
  }
  return path
}

/**
 * Whether the server of a FUSE mount answers. Unlike `stat`, `statfs` is never answered from a cache. Another process
 * asks, which can be left behind if the answer never comes.
 */
export async function probeMount(directory: string): Promise<'alive' | 'dead' | 'silent'> {
  const script = `require('fs').statfs(process.argv[1], (error) => process.exit(-(error?.errno ?? 0)))`
  const { status } = await runProgram([process.execPath, '-e', script, directory], ANSWER_PATIENCE_MS)
  if (status === undefined) return 'silent'
  return DEAD_MOUNT_ERRNOS.includes(status) ? 'dead' : 'alive'
}

/** Clears a dead mount of ours, creates the directory, checks that it is free, and returns its real path. */
export async function prepareMountPoint(wanted: string, log: Log): Promise<string> {
  const directory = await canonicalMountPoint(wanted)
  for (let row = mountAt(directory); row?.type.includes('fuse'); row = mountAt(directory)) {
    const state = repoOf(row) === undefined ? 'foreign' : await probeMount(directory)
    if (state === 'silent') {
      throw new CidfsError('EBUSY', `${directory} is already mounted, and its server does not answer; ${SILENCE_CURE}`)
    }
    if (state !== 'dead') {
      const cure = state === 'foreign' ? 'unmount it' : 'run `cidfs unmount` on it'
      throw new CidfsError('EBUSY', `${directory} is busy: it is already mounted; ${cure} or choose another directory`)
    }
    log.debug(`clearing the dead mount at ${directory}`)
    await unmountDirectory(directory, { detach: true })
  }
  try {
    await mkdir(directory, { recursive: true })
    if ((await readdir(directory)).length === 0) return await realpath(directory)
  } catch (error) {
    if (errnoOf(error) === 'EEXIST') throw new CidfsError('ENOTDIR', `cannot mount on ${directory}: not a directory`)
    if (errnoOf(error) !== 'EACCES') throw during(`cannot mount on ${directory}`, error)
    throw new CidfsError('EACCES', `cannot mount on ${directory}: permission denied; choose a directory of your own`)
  }
  throw new CidfsError(
    'EBUSY',
    `${directory} is not empty, and a mount would hide its files; choose an empty directory`,
  )
}
