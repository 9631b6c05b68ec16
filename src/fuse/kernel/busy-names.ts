import { readdir, readFile, readlink } from 'node:fs/promises'
import type { Name } from '../../unixfs/name.js'

/** The kernel gives the first pid namespace this number. */
const FIRST_PID_NAMESPACE = 'pid:[4026531836]'
/** The columns of mountinfo: the directory that is mounted, and where. */
const MOUNT_PATH_COLUMNS = [3, 5] as const

const unescaped = (text: string): string =>
  text.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(Number.parseInt(octal, 8)))

const target = (link: string): Promise<string> => readlink(link, 'latin1').catch(() => '')

export const seesEveryProcess = async (): Promise<boolean> =>
  (await target('/proc/self/ns/pid')) === FIRST_PID_NAMESPACE

/**
 * Every name on the way to a working directory, an open or mapped file or a mount point, in all the processes that
 * can be seen. They are bare names, since another namespace has other paths. Reading them touches no filesystem.
 */
export async function busyNames(): Promise<Set<Name>> {
  const names = new Set<Name>()
  const add = (path: string): void => {
    for (const name of path.split('/')) names.add(name)
  }
  const views = new Set<string>()
  for (const pid of (await readdir('/proc')).filter((name) => /^\d+$/.test(name))) {
    const at = `/proc/${pid}`
    const program = await target(`${at}/exe`)
    if (program === '') continue
    add(program)
    const descriptors = await readdir(`${at}/fd`).catch(() => [])
    for (const link of ['cwd', ...descriptors.map((fd) => `fd/${fd}`)]) add(await target(`${at}/${link}`))
    const mappings = await readFile(`${at}/maps`, 'latin1').catch(() => '')
    for (const path of new Set(mappings.match(/\/.*/g))) add(path)
    const root = await target(`${at}/root`)
    add(root)
    const view = `${await target(`${at}/ns/mnt`)} ${root}`
    if (views.has(view)) continue
    const mounts = await readFile(`${at}/mountinfo`, 'latin1').catch(() => '')
    if (mounts !== '') views.add(view)
    for (const line of mounts.split('\n')) {
      for (const path of line.split(' ').slice(...MOUNT_PATH_COLUMNS)) add(unescaped(path))
    }
  }
  return names
}
