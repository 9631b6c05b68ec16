import { CidfsError } from '../errors.js'
import { canonicalMountPoint, probeMount } from '../fuse/mount-point.js'
import { type MountRow, mountAt, readMountTable, repoOf } from '../fuse/mount-table.js'
import { unmountDirectory } from '../fuse/unmount.js'
import { defaultRepoDirectory, repoPaths } from '../repo/paths.js'
import { watchServer } from '../serve/server-process.js'
import { call } from '../session/control.js'
import { findServers } from '../session/status.js'

export interface UnmountOptions {
  /** Without one, every mount of the repo. */
  readonly directory?: string | undefined
  readonly repo?: string | undefined
  /** Even while programs use it, or its server does not answer. */
  readonly force?: boolean | undefined
}

/**
 * Commits and unmounts, clears mounts whose server is gone, and returns the directories that are now free. By then the
 * servers have let go of the repo's disk.
 */
export async function unmount({ directory: given, repo, force = false }: UnmountOptions): Promise<string[]> {
  const directory = given === undefined ? undefined : await canonicalMountPoint(given)
  const ours = readMountTable().filter((row) => repoOf(row) !== undefined)
  const atDirectory = ours.findLast((row) => row.directory === directory)
  const paths = repoPaths((atDirectory && repoOf(atDirectory)) ?? repo ?? defaultRepoDirectory())
  let silence: unknown
  const servers = (await findServers(paths, (error) => (silence = error))).filter(
    ({ status }) => directory === undefined || status.directories.includes(directory),
  )
  // The silent one may be the one that is meant.
  if (silence !== undefined && !force && (directory === undefined || servers.length === 0)) throw silence

  const served = servers.flatMap(({ status }) => status.directories)
  const isWanted = (row: MountRow): boolean =>
    directory === undefined ? repoOf(row) === paths.dir : row.directory === directory
  const exits = await Promise.all(servers.map(({ status }) => watchServer(status.pid)))
  const freed: string[] = []
  // Bind mounts and dead mounts go first, as a server refuses while it has the former.
  for (const row of ours.filter((row) => isWanted(row) && !served.includes(row.directory)).reverse()) {
    if (mountAt(row.directory)?.device === row.device) {
      await unmountDirectory(row.directory, { detach: force || (await probeMount(row.directory)) === 'dead' })
    }
    freed.push(row.directory)
  }
  for (const [index, { socket }] of servers.entries()) {
    await call(socket, 'unmount', { force })
    await exits[index]?.()
  }
  freed.push(...served)
  if (directory !== undefined && freed.length === 0) throw new CidfsError('EINVAL', `${directory} is not a cidfs mount`)
  return freed
}
