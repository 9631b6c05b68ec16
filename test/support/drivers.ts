import { chooseLibrary } from '../../src/fuse/native/library.js'

/** The drivers that the mount tests run on. CIDFS_TEST_DRIVERS names others, with commas between. */
export const DRIVERS =
  process.env.CIDFS_TEST_DRIVERS?.split(',') ??
  (process.platform === 'linux' ? ['kernel', 'fuse-native'] : ['fuse-native'])

/** The package under the fuse-native driver. */
export const LIBRARY = chooseLibrary(process.platform, process.arch, process.env.CIDFS_FUSE_LIBRARY)

const LIBRARY_LIMITS = {
  'fuse-native': {
    callerIdentity: "the package does not pass on libfuse's context, which only the calling thread can read",
    acls: 'libfuse 2 cannot ask the kernel to enforce them',
    renameFlags: 'libfuse 2 speaks a protocol from before renameat2',
    fallocate: 'the package does not bind the call',
  },
  'fuse-napi': {},
}

/** What each driver cannot do, by the name that tests ask for it with, and why. */
const LIMITS = {
  kernel: {},
  'fuse-native': LIBRARY_LIMITS[LIBRARY],
}

export const can = (driver, ...abilities) => abilities.every((ability) => LIMITS[driver]?.[ability] === undefined)
