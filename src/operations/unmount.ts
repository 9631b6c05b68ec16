import { CidfsError } from '../errors.js'
import { canonicalMountPoint, isDeadMount } from '../fuse/mount-point.js'
import { readMountTable, repoOf } from '../fuse/mount-table.js'
import { unmountDirectory } from '../fuse/unmount.js'
import { defaultRepoDirectory, repoPaths } from '../repo/paths.js'
import { call } from '../session/control.js'
import { findServers } from '../session/status.js'

export interface UnmountOptions {
  /** Without one, every mount of the repo. */
  readonly directory?: string | undefined
  readonly repo?: string | undefined
  /** Even while programs use it. */
  readonly force?: boolean | undefined
}

/** Commits and unmounts, clears mounts whose server is gone, and returns the directories that are now free. */
export async function unmount({ directory: given, repo, force = false }: UnmountOptions): Promise<string[]> {
  const directory = given === undefined ? undefined : await canonicalMountPoint(given)
  const ours = readMountTable().filter((row) => repoOf(row) !== undefined)
  const atDirectory = ours.findLast((row) => row.directory === directory)
  const paths = repoPaths((atDirectory && repoOf(atDirectory)) ?? repo ?? defaultRepoDirectory())

  const freed: string[] = []
  for (const { socket, status } of await findServers(paths)) {
    if (directory !== undefined && !status.directories.includes(directory)) continue
    await call(socket, 'unmount', { force })
    freed.push(...status.directories)
  }
  for (const row of ours) {
    const isWanted = directory === undefined ? repoOf(row) === paths.dir : row.directory === directory
    if (!isWanted || freed.includes(row.directory)) continue
    await unmountDirectory(row.directory, { detach: force || (await isDeadMount(row.directory)) })
    freed.push(row.directory)
  }
  if (directory !== undefined && freed.length === 0) throw new CidfsError('EINVAL', `${directory} is not a cidfs mount`)
  return freed
}
