import { DRIVERS } from '../fuse/driver.js'
import { unmount as unmountDirectories } from '../operations/unmount.js'
import { mountInBackground } from '../serve/background.js'
import { checkChoice, logOf, type RepoOptions, sessionOptionsOf } from './options.js'

/** As the flags of `cidfs mount`. */
export interface MountOptions extends RepoOptions {
  readonly root?: string
  readonly driver?: 'kernel' | 'fuse-native'
  readonly readOnly?: boolean
  readonly allowOther?: boolean
  readonly allowSuid?: boolean
  readonly allowDev?: boolean
  readonly squashOwner?: boolean
  readonly forbidExec?: boolean
  readonly writeback?: boolean
  readonly strictOpen?: boolean
  readonly inode32?: boolean
}

export interface Mount {
  /** The real path. */
  readonly directory: string
  /** The process that serves it. */
  readonly pid: number
  unmount(options?: { readonly force?: boolean }): Promise<void>
}

/**
 * Returns once the mount answers. A process of its own serves it, so the caller may use the files in any way, and the
 * mount lasts until it is unmounted.
 */
export async function mount(directory: string, options: MountOptions = {}): Promise<Mount> {
  const { root, driver, readOnly, allowOther, allowSuid, allowDev, squashOwner } = options
  const { forbidExec, writeback, strictOpen, inode32 } = options
  checkChoice('driver', driver, DRIVERS)
  const flags = { directory, root, driver, readOnly, allowOther, allowSuid, allowDev, squashOwner }
  const { pid, directories } = await mountInBackground(
    { ...sessionOptionsOf(options), ...flags, forbidExec, writeback, strictOpen, inode32 },
    logOf(options),
  )
  const [real = directory] = directories
  return { directory: real, pid, unmount: (how) => unmount(real, how) }
}

/** Commits and unmounts. Without `force`, fails with EBUSY while programs use the mount. */
export async function unmount(directory: string, { force }: { readonly force?: boolean } = {}): Promise<void> {
  await unmountDirectories({ directory, force })
}
