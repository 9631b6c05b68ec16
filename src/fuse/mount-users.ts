// Who else has a filesystem, by what Linux's /proc shows. Nothing here touches a mount, and elsewhere it finds nobody.
import { readdir, readFile, readlink } from 'node:fs/promises'
import { isWithin, type MountInfoRow, parseMountInfo } from './mount-table.js'

/** Processes end, and those of other users are closed to us. */
const textOf = (path: string, encoding: BufferEncoding = 'utf8'): Promise<string> =>
  readFile(path, encoding).catch(() => '')
const targetOf = (path: string): Promise<string> => readlink(path).catch(() => '')
const numbersIn = async (path: string): Promise<string[]> =>
  (await readdir(path).catch(() => [])).filter((name) => /^\d+$/.test(name))

/** A mount of the filesystem other than the one that its server made. */
interface OtherMount extends MountInfoRow {
  /** The processes of its mount namespace. */
  readonly pids: readonly string[]
  /** Nobody asked for it: it came with a new namespace, or was passed on from a shared parent. */
  readonly isCopy: boolean
}

async function otherMounts(directory: string, device: string): Promise<OtherMount[]> {
  const ourNamespace = await targetOf('/proc/self/ns/mnt')
  const namespaces = new Map<string, string[]>([[ourNamespace, ['self']]])
  for (const pid of await numbersIn('/proc')) {
    const namespace = (await targetOf(`/proc/${pid}/ns/mnt`)) || pid
    namespaces.set(namespace, namespaces.get(namespace) ?? [])
    namespaces.get(namespace)?.push(pid)
  }
  const ours = parseMountInfo(await textOf('/proc/self/mountinfo'))
  const original = ours.find((row) => row.device === device && row.directory === directory)
  const groupsAbove = (row: MountInfoRow | undefined, table: readonly MountInfoRow[]): readonly string[] =>
    table.find(({ id }) => id === row?.parentId)?.groups ?? []
  const seen = new Set([original?.id])
  const found: OtherMount[] = []
  for (const [namespace, pids] of namespaces) {
    const isInOurNamespace = namespace === ourNamespace
    const table = isInOurNamespace ? ours : parseMountInfo(await textOf(`/proc/${pids[0]}/mountinfo`))
    // A container that was given a volume has that alone, where a plain new namespace has the original too.
    const isClone = !isInOurNamespace && table.some((row) => row.device === device && row.directory.endsWith(directory))
    for (const row of table) {
      if (row.device !== device || seen.has(row.id)) continue
      seen.add(row.id)
      const isPassedOn =
        row.parentId !== original?.parentId &&
        row.directory.endsWith(directory.slice(directory.lastIndexOf('/'))) &&
        groupsAbove(row, table).some((group) => groupsAbove(original, ours).includes(group))
      found.push({ ...row, pids, isCopy: isPassedOn || isClone })
    }
  }
  return found
}

export interface OtherUse {
  /** Says, for a message, how the filesystem is used other than through its own directory. */
  readonly use: string | undefined
  /** Whether other mounts of it exist at all. Each keeps the kernel from ending the connection. */
  readonly hasOtherMounts: boolean
}

export async function otherUse(directory: string, device: string | undefined): Promise<OtherUse> {
  if (device === undefined) return { use: undefined, hasOtherMounts: false }
  const overlay = parseMountInfo(await textOf('/proc/self/mountinfo')).find(
    ({ type, options }) => type === 'overlay' && options.split(/[,=:]/).some((path) => isWithin(path, directory)),
  )
  if (overlay) return { use: `it is a layer of the overlay at ${overlay.directory}`, hasOtherMounts: true }
  const mounts = await otherMounts(directory, device)
  for (const mount of mounts) {
    const [pid] = mount.pids
    const where = pid === 'self' ? mount.directory : `${mount.directory} in the namespace of process ${pid}`
    if (!mount.isCopy) return { use: `it is also mounted at ${where}`, hasOtherMounts: true }
    const user = await userOf(mount)
    if (user) return { use: `process ${user} uses it through another mount namespace`, hasOtherMounts: true }
  }
  return { use: undefined, hasOtherMounts: mounts.length > 0 }
}

/** A process that has a file or its working directory in the mount. */
async function userOf({ id, directory, device, pids }: OtherMount): Promise<string | undefined> {
  for (const pid of pids) {
    if (pid === 'self') continue
    if (isWithin(await targetOf(`/proc/${pid}/cwd`), directory)) return pid
    if ((await mappingsOf(pid, device)).length > 0) return pid
    for (const fd of await numbersIn(`/proc/${pid}/fdinfo`)) {
      if ((await textOf(`/proc/${pid}/fdinfo/${fd}`)).includes(`\nmnt_id:\t${id}\n`)) return pid
    }
  }
  return undefined
}

async function mappingsOf(pid: string, device = ''): Promise<{ isShared: boolean; path: string }[]> {
  const inHex = device.replace(/\d+/g, (number) => Number(number).toString(16).padStart(2, '0'))
  const line = new RegExp(`^\\S+ ...(.) \\S+ ${inHex} \\d+ +(/.*)$`, 'gm')
  return Array.from((await textOf(`/proc/${pid}/maps`, 'latin1')).matchAll(line), ([, sharing, path = '']) => ({
    isShared: sharing === 's',
    path: path.replaceAll('\\012', '\n'),
  }))
}

/** Paths, a character a byte, to the files that processes have shared mappings of. Not every path leads somewhere. */
export async function mappedFiles(device: string): Promise<string[]> {
  const paths = new Set<string>()
  for (const pid of await numbersIn('/proc')) {
    for (const { isShared, path } of await mappingsOf(pid, device)) {
      if (isShared) paths.add(path).add(`/proc/${pid}/root${path}`)
    }
  }
  return [...paths]
}
