import { chooseLibrary } from '../../src/fuse/native/library.js'
import { loadLibrary } from '../../src/fuse/native/load-library.js'
import { available } from './requirements.js'

const loads = await loadLibrary().then(Boolean, () => false)
const usable = {
  kernel: () => process.platform === 'linux',
  'fuse-native': () => available('a libfuse binding', loads),
}

/** The drivers that the mount tests run on. CIDFS_TEST_DRIVERS names others, with commas between. */
export const DRIVERS =
  process.env.CIDFS_TEST_DRIVERS?.split(',') ?? Object.keys(usable).filter((driver) => usable[driver]())

/** Those that the long workloads run on: the platform's default, unless CIDFS_TEST_DRIVERS names them. */
export const WORKLOAD_DRIVERS = process.env.CIDFS_TEST_DRIVERS ? DRIVERS : DRIVERS.slice(0, 1)

/** The package under the fuse-native driver. */
const LIBRARY = chooseLibrary(process.platform, process.arch, process.env.CIDFS_FUSE_LIBRARY)

const BY_PATH_LIMITS = {
  seekHoles: 'neither package binds lseek',
  tmpfile: "libfuse's calls by path have none for a file with no name",
  whiteouts: 'the adapter does not pass the flag on',
}

const LIBRARY_LIMITS = {
  'fuse-native': {
    callerIdentity: "the package does not pass on libfuse's context, which only the calling thread can read",
    acls: 'libfuse 2 cannot ask the kernel to enforce them',
    renameFlags: 'libfuse 2 speaks a protocol from before renameat2',
    fallocate: 'the package does not bind the call',
    ...BY_PATH_LIMITS,
  },
  'fuse-napi': {
    byteNames: 'the package passes names as text, so those that are not UTF-8 are refused',
    acls: 'macOS has no POSIX ACLs, so the binding does not ask Linux to enforce them',
    fallocate: "macOS's call has other modes and meanings, so the binding leaves it out",
    ...BY_PATH_LIMITS,
  },
}

/** What each driver cannot do, by the name that tests ask for it with, and why. */
const LIMITS = {
  kernel: {},
  'fuse-native': LIBRARY_LIMITS[LIBRARY],
}

export const can = (driver, ...abilities) => abilities.every((ability) => LIMITS[driver]?.[ability] === undefined)
