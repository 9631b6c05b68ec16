import { CidfsError } from '../errors.js'
import { type DriverName, defaultDriver } from '../fuse/driver.js'
import type { SessionOptions } from '../session/session.js'

export interface MountOptions extends SessionOptions {
  /** Without one there are three mounts, where the settings say. */
  readonly directory?: string | undefined
  /** A path whose tree is mounted alone. */
  readonly root?: string | undefined
  readonly driver?: DriverName | undefined
  readonly readOnly?: boolean | undefined
  readonly allowOther?: boolean | undefined
  readonly allowSuid?: boolean | undefined
  readonly allowDev?: boolean | undefined
  readonly squashOwner?: boolean | undefined
  readonly forbidExec?: boolean | undefined
  readonly writeback?: boolean | undefined
  readonly strictOpen?: boolean | undefined
  readonly inode32?: boolean | undefined
  /** For the process that starts it alone: other commands do not see it, and it ends when that process does. */
  readonly isPrivate?: boolean | undefined
}

/** What is wrong with a combination of options, if anything. */
export function faultOfOptions(options: MountOptions): string | undefined {
  const { directory, root, allowSuid, allowDev, writeback, driver = defaultDriver() } = options
  if (writeback && driver !== 'kernel') return '--writeback needs the kernel driver'
  if (root !== undefined && directory === undefined) return '--root needs a directory to mount on'
  if ((allowSuid || allowDev) && root === undefined) {
    return '--allow-suid and --allow-dev need --root: anyone can make a CID that holds a setuid shell or a device'
  }
  return undefined
}

export function checkMountOptions(options: MountOptions): void {
  const fault = faultOfOptions(options)
  if (fault !== undefined) throw new CidfsError('EINVAL', fault)
  if ((options.allowSuid || options.allowDev) && process.getuid?.() !== 0) {
    throw new CidfsError('EPERM', '--allow-suid and --allow-dev need root')
  }
}
