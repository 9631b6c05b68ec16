// The two npm packages that bind libfuse, and what the adapter exchanges with either.
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { CidfsError, type Log } from '../../errors.js'
import type { Name } from '../../unixfs/name.js'
import type { Mounted } from '../driver.js'
import type { Adapter } from './adapter.js'
import type { Platform } from './platform.js'

export interface Timespec {
  readonly seconds: number | bigint
  readonly nanoseconds: number
}

/** `struct stat`. */
export type FileStat = Readonly<
  Record<'ino' | 'mode' | 'nlink' | 'uid' | 'gid' | 'rdev' | 'size' | 'blksize' | 'blocks', number> &
    Record<'atime' | 'mtime' | 'ctime', Timespec>
>

/** `struct statvfs`. */
export type VolumeStat = Readonly<
  Record<'bsize' | 'frsize' | 'blocks' | 'bfree' | 'bavail' | 'files' | 'ffree' | 'favail' | 'namemax', number>
>

export interface DirectoryRow {
  readonly name: Name
  readonly position: number
  readonly ino: number
  /** The type bits, or 0 if the type is not known. */
  readonly mode: number
}

export interface MountRequest {
  readonly directory: string
  /** For libfuse's `-o`. */
  readonly options: readonly string[]
  readonly adapter: Adapter
  readonly platform: Platform
  readonly log: Log
}

export interface Library {
  readonly name: LibraryName
  /** Returns once the mount answers. */
  mount(request: MountRequest): Promise<Mounted>
}

export const VERSIONS = { 'fuse-native': '2.2.6', 'fuse-napi': '2.3.1' } as const
export const NEEDS = {
  'fuse-native': 'libfuse 2 (the package libfuse2 or libfuse2t64)',
  'fuse-napi': 'Node 22 or later, and libfuse 3 or macFUSE 5.3.1',
} as const
export type LibraryName = keyof typeof NEEDS

/**
 * fuse-native's binary for macOS needs osxfuse 3, which macFUSE has replaced, and it has none for ARM. `wanted` is
 * the variable CIDFS_FUSE_LIBRARY.
 */
export function chooseLibrary(platform: NodeJS.Platform, arch: string, wanted?: string): LibraryName {
  const canRunFuseNative = platform === 'linux' && arch === 'x64'
  if (wanted === 'fuse-napi' || (!wanted && !canRunFuseNative)) return 'fuse-napi'
  if (canRunFuseNative && (!wanted || wanted === 'fuse-native')) return 'fuse-native'
  const choices = canRunFuseNative ? 'fuse-native or fuse-napi' : 'fuse-napi on this machine'
  throw new CidfsError('EINVAL', `CIDFS_FUSE_LIBRARY is ${JSON.stringify(wanted)}, and must be ${choices}`)
}

/** The path of a package's main file. The bindings know its insides, so no other version will do. */
export function pinnedPackage(name: LibraryName): string {
  const require = createRequire(import.meta.url)
  const main = require.resolve(name)
  const { version } = require(join(dirname(main), 'package.json')) as { version: string }
  if (version !== VERSIONS[name]) throw new Error(`it is version ${version}, not ${VERSIONS[name]}`)
  return main
}
