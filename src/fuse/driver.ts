import { CidfsError, type Log } from '../errors.js'
import type { Vfs } from '../vfs/vfs.js'
import type { RequestStats } from './meter.js'

export const DRIVERS = ['kernel', 'fuse-native'] as const
export type DriverName = (typeof DRIVERS)[number]

export const defaultDriver = (): DriverName => (process.platform === 'linux' ? 'kernel' : 'fuse-native')

export interface DriverOptions {
  /** An empty directory, by its real path. */
  readonly directory: string
  /** What the mount table shows as the source. It holds no space, comma or backslash. */
  readonly source: string
  readonly readOnly: boolean
  readonly allowOther: boolean
  readonly allowSuid: boolean
  readonly allowDev: boolean
  readonly forbidExec?: boolean | undefined
  /** Let the kernel hold writes until a file is closed or synced. Only the kernel driver can. */
  readonly writeback?: boolean | undefined
  /** Answer every open, so that one under ipfs/ is judged at once. libfuse always does. */
  readonly strictOpen?: boolean | undefined
  readonly log: Log
}

export interface Mounted {
  /** Settles when the filesystem has been unmounted, by anyone. */
  readonly ended: Promise<void>
  requests?(): RequestStats
  /** Returns once the kernel has sent, and has had answered, every page that was dirty at the call. */
  flush?(): Promise<void>
  /** Stops serving: no request is taken after the call. Unmount first. */
  close(): Promise<void>
}

/** Returns once the mount answers. */
export type Driver = (vfs: Vfs, options: DriverOptions) => Promise<Mounted>

export async function loadDriver(name: DriverName): Promise<Driver> {
  if (name === 'kernel' && process.platform === 'linux') return (await import('./kernel/mount.js')).mountWithKernel
  if (name === 'fuse-native') return (await import('./native/mount.js')).mountWithLibfuse
  throw new CidfsError('ENOTSUP', `the ${name} driver does not run on ${process.platform}`)
}
