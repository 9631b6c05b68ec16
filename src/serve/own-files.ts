import type { KuboLocation } from '../config/settings.js'
import { CidfsError } from '../errors.js'
import { canonicalMountPoint } from '../fuse/mount-point.js'
import { isWithin } from '../fuse/mount-table.js'
import { defaultRepoDirectory, repoPaths } from '../repo/paths.js'
import type { MountOptions } from './mount-options.js'

/** Refuses mount points that would put a file which the server uses into its own mount, where it would wait for itself. */
export async function refuseOwnFiles(
  wanted: readonly string[],
  options: MountOptions,
  kubo?: KuboLocation,
): Promise<void> {
  const { dir: repo, ...entries } = repoPaths(await canonicalMountPoint(options.repo ?? defaultRepoDirectory()))
  const needed = {
    'the repo': repo,
    'the config file': options.config,
    "Kubo's repo": kubo?.isDefault ? undefined : kubo?.repoDir,
    "Kubo's socket": kubo?.endpoint?.socketPath,
  }
  for (const directory of await Promise.all(wanted.map(canonicalMountPoint))) {
    const refuse = (reason: string): never => {
      throw new CidfsError('EINVAL', `cannot mount on ${directory}: ${reason}; choose another directory`)
    }
    if (Object.values(entries).some((entry) => isWithin(directory, entry))) refuse('it is a part of the repo')
    for (const [what, path] of Object.entries(needed)) {
      if (path && isWithin(await canonicalMountPoint(path), directory))
        refuse(`${what}, ${path}, would be inside the mount`)
    }
  }
}
