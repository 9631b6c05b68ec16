import { mkdir, readdir, readlink, realpath, statfs } from 'node:fs/promises'
import { basename, dirname, join, resolve } from 'node:path'
import { CidfsError, during, errnoOf, type Log } from '../errors.js'
import { mountAt, repoOf } from './mount-table.js'
import { unmountDirectory } from './unmount.js'

const MAX_SYMLINKS = 40
export const DEAD_MOUNT_ERRNOS = ['ENOTCONN', 'ECONNABORTED', 'ENXIO']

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

/** Whether the server of a FUSE mount is gone. Unlike `stat`, `statfs` is never answered from a cache. */
export async function isDeadMount(directory: string): Promise<boolean> {
  return DEAD_MOUNT_ERRNOS.includes(await statfs(directory).then(() => '', errnoOf))
}

/** Clears a dead mount of ours, creates the directory, checks that it is free, and returns its real path. */
export async function prepareMountPoint(wanted: string, log: Log): Promise<string> {
  const directory = await canonicalMountPoint(wanted)
  for (let row = mountAt(directory); row?.type.includes('fuse'); row = mountAt(directory)) {
    if (repoOf(row) === undefined || !(await isDeadMount(directory))) {
      const cure = repoOf(row) === undefined ? 'unmount it' : 'run `cidfs unmount` on it'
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
