import { closeSync } from 'node:fs'
import type { Driver, DriverOptions } from '../driver.js'
import { openFuseDevice } from '../fuse-device.js'
import { Adapter, CACHE_MS } from './adapter.js'
import { loadLibrary } from './load-library.js'
import { type Platform, platformOf } from './platform.js'

/** For libfuse's `-o`. Mounts are `nosuid,nodev` unless it is told otherwise. */
export function libfuseOptions(options: DriverOptions, platform: Platform): string[] {
  const flags = {
    ro: options.readOnly,
    allow_other: options.allowOther,
    suid: options.allowSuid,
    dev: options.allowDev,
    noexec: options.forbidExec,
  }
  return [
    `fsname=${options.source}`,
    'default_permissions',
    ...Object.entries(flags).flatMap(([name, isSet]) => (isSet ? [name] : [])),
    `entry_timeout=${CACHE_MS / 1000}`,
    // Each name of a hard-linked file is its own inode to the kernel, and a cached size would cut its reads short.
    `attr_timeout=${options.readOnly ? CACHE_MS / 1000 : 0}`,
    ...platform.mountOptions(options),
  ]
}

/** Goes through libfuse's calls by path. */
export const mountWithLibfuse: Driver = async (vfs, options) => {
  const { directory, log, allowOther } = options
  const library = await loadLibrary()
  // libfuse would only print why it cannot open the device.
  if (process.platform === 'linux') closeSync(openFuseDevice())
  const platform = platformOf(process.platform)
  const adapter = new Adapter(vfs, platform, allowOther)
  const mounted = await library.mount({ directory, options: libfuseOptions(options, platform), adapter, platform, log })
  vfs.onEntryChanged = () => adapter.outlastCaches()
  return mounted
}
