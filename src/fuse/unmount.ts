import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { CidfsError, errnoOf, messageOf } from '../errors.js'
import { mountAt } from './mount-table.js'

const run = promisify(execFile)

type Command = readonly [program: string, ...options: string[]]

/** The commands that can unmount, best first. The directory follows as one argument; no shell is involved. */
export function unmountCommands(platform: NodeJS.Platform, isRoot: boolean, detach: boolean): Command[] {
  if (platform !== 'linux') return [detach ? ['/sbin/umount', '-f'] : ['/sbin/umount']]
  const helpers = ['fusermount3', 'fusermount'].map((program): Command => [program, detach ? '-uz' : '-u', '--'])
  return isRoot ? [...helpers, detach ? ['umount', '-l', '--'] : ['umount', '--']] : helpers
}

/** Fails with EBUSY while programs use the mount. With `detach` it goes all the same. */
export async function unmountDirectory(directory: string, { detach }: { detach: boolean }): Promise<void> {
  for (const [program, ...options] of unmountCommands(process.platform, process.getuid?.() === 0, detach)) {
    try {
      await run(program, [...options, directory], { cwd: '/', env: { ...process.env, LC_ALL: 'C' } })
      return
    } catch (error) {
      if (errnoOf(error) === 'ENOENT') continue
      if (mountAt(directory) === undefined) return
      const reason = (error as { stderr?: string }).stderr?.trim().split('\n')[0] || messageOf(error)
      if (!/busy/i.test(reason)) throw new CidfsError('EPERM', `cannot unmount ${directory}: ${reason}`)
      throw new CidfsError(
        'EBUSY',
        `${directory} is busy; leave it and close its files (\`fuser -vm\` lists who has any)`,
      )
    }
  }
  throw new CidfsError('ENOENT', `cannot unmount ${directory}: fusermount3 is not installed; install the package fuse3`)
}

/** Has the kernel send what programs wrote through shared mappings. A child does it, as the server must keep serving. */
export async function flushMappings(directory: string): Promise<void> {
  await run('sync', process.platform === 'linux' ? ['-f', directory] : [], { cwd: '/', timeout: 30_000 }).catch(
    () => {},
  )
}
