import { CidfsError } from '../errors.js'
import { mountAt } from './mount-table.js'
import { mappedFiles } from './mount-users.js'
import { NOT_FOUND, runProgram } from './programs.js'

/** The kernel writes out and forgets all that it has cached first. */
const UNMOUNT_PATIENCE_MS = 120_000
const FLUSH_PATIENCE_MS = 120_000

type Command = readonly [program: string, ...options: string[]]

/** The commands that can unmount, best first. The directory follows as one argument; no shell is involved. */
export function unmountCommands(platform: NodeJS.Platform, isRoot: boolean, detach: boolean): Command[] {
  if (platform !== 'linux') return [detach ? ['/sbin/umount', '-f'] : ['/sbin/umount']]
  const helpers = ['fusermount3', 'fusermount'].map((program): Command => [program, detach ? '-uz' : '-u', '--'])
  return isRoot ? [...helpers, detach ? ['umount', '-cl', '--'] : ['umount', '-c', '--']] : helpers
}

/** Fails with EBUSY while programs use the mount. With `detach` it goes all the same. */
export async function unmountDirectory(directory: string, { detach }: { detach: boolean }): Promise<void> {
  for (const command of unmountCommands(process.platform, process.getuid?.() === 0, detach)) {
    const { status, complaint } = await runProgram([...command, directory], UNMOUNT_PATIENCE_MS)
    if (status === NOT_FOUND) continue
    if (status === 0 || mountAt(directory) === undefined) return
    if (!/busy/i.test(complaint)) throw new CidfsError('EPERM', `cannot unmount ${directory}: ${complaint}`)
    throw new CidfsError(
      'EBUSY',
      `${directory} is busy; leave it and close its files (\`fuser -vm\` lists who has any)`,
    )
  }
  throw new CidfsError('ENOENT', `cannot unmount ${directory}: fusermount3 is not installed; install the package fuse3`)
}

/**
 * Has the kernel send what programs wrote through shared mappings. Linux's `syncfs` does not wait for a FUSE server,
 * and `fsync` does. A child calls it, as the server must keep serving.
 */
export async function flushMappings(device: string | undefined): Promise<void> {
  if (device === undefined) {
    await runProgram(['sync'], FLUSH_PATIENCE_MS)
    return
  }
  const paths = Buffer.from((await mappedFiles(device)).join('\0'), 'latin1')
  if (paths.length > 0) await runProgram(['xargs', '-0', 'sync'], FLUSH_PATIENCE_MS, paths)
}
