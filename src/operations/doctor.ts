// Everything that `cidfs mount` depends on, checked without changing any of it.

import { accessSync, constants, existsSync, statfsSync, statSync } from 'node:fs'
import { dirname } from 'node:path'
import { configPath, loadSettings } from '../config/load.js'
import { errnoOf } from '../errors.js'
import * as fuse from '../fuse/checks.js'
import { type Check, failed, failedWith, passed } from '../fuse/checks.js'
import { DRIVERS, defaultDriver } from '../fuse/driver.js'
import { checkRepo } from '../repo/layout.js'
import { defaultRepoDirectory, type RepoPaths, repoPaths } from '../repo/paths.js'
import { reserveOf } from '../repo/space.js'
import type { MountOptions } from '../serve/mount-options.js'
import { findServers } from '../session/status.js'

const MIB = 1024 * 1024

/** For a mount with these options. */
export async function examine(options: MountOptions): Promise<Check[]> {
  const paths = repoPaths(options.repo ?? defaultRepoDirectory())
  if (process.platform !== 'linux' && process.platform !== 'darwin') {
    return [failed('platform', `cidfs cannot mount on ${process.platform}`, 'use Linux or macOS, or `cidfs serve`')]
  }
  const machine = fuse.thisMachine()
  const wanted = options.driver ?? defaultDriver()
  const isLinux = process.platform === 'linux'
  let { allowOther } = options
  let settings = passed(
    'settings',
    existsSync(configPath(paths.dir, options)) ? 'the config file is valid' : 'the defaults',
  )
  try {
    const { mounts } = loadSettings(paths.dir, options)
    allowOther ??= mounts.allowOther
  } catch (error) {
    settings = failedWith('settings', error, 'correct it; `cidfs config check` lists every wrong key')
  }

  const system = isLinux
    ? [
        fuse.checkDevice(),
        fuse.checkPrivilege(machine),
        fuse.checkHelper(machine),
        fuse.checkAllowOther(machine, allowOther ?? false),
      ]
    : [fuse.checkMacfuse(machine)]
  const drivers = DRIVERS.filter((driver) => isLinux || driver === wanted)
  const mounts = await fuse.checkMounts(paths.dir)
  return [
    ...system,
    ...(await Promise.all(drivers.map((driver) => fuse.checkDriver(driver, driver === wanted)))),
    ...mounts,
    ...examineRepo(paths),
    // A server that does not answer would not answer this either.
    ...(mounts.some(({ status }) => status === 'problem') ? [] : await examineCommits(paths)),
    settings,
  ]
}

function examineRepo(paths: RepoPaths): Check[] {
  let nearest = paths.dir
  while (!existsSync(nearest)) nearest = dirname(nearest)
  const elsewhere = 'choose another with --repo or CIDFS_REPO'
  try {
    if (!statSync(nearest).isDirectory()) return [failed('repo', `${nearest} is not a directory`, elsewhere)]
    accessSync(nearest, constants.R_OK | constants.W_OK | constants.X_OK)
  } catch (error) {
    return [failed('repo', `${nearest} cannot be written (${errnoOf(error)})`, `make it yours, or ${elsewhere}`)]
  }
  try {
    const repo = passed('repo', checkRepo(paths) ? paths.dir : `${paths.dir} will be made on first use`)
    const { bavail, blocks, bsize } = statfsSync(nearest)
    const free = `${Math.floor((bavail * bsize) / MIB)} MiB free on the repo's disk`
    const isLow = bavail * bsize <= reserveOf(blocks * bsize)
    return [repo, isLow ? failed('space', `only ${free}`, 'free some space, or run `cidfs gc`') : passed('space', free)]
  } catch (error) {
    const check = failedWith('repo', error, elsewhere)
    return [{ ...check, detail: `${paths.dir}: ${check.detail}` }]
  }
}

async function examineCommits(paths: RepoPaths): Promise<Check[]> {
  const trees = (await findServers(paths).catch(() => [])).flatMap(({ status }) => status.trees)
  return trees.flatMap(({ name, error }) =>
    error === undefined ? [] : failedWith('commits', `${name} cannot be saved: ${error}`, `see ${paths.log}`),
  )
}
