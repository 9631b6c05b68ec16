// What differs between Linux and macOS in the calls that libfuse hands over.
import { constants } from 'node:os'
import { xattrFromMacos, xattrToMacos } from '../../attribs/xattrs.js'
import type { Errno } from '../../errors.js'
import type { RenameMode } from '../../mfs/entries.js'
import type { Name } from '../../unixfs/name.js'
import type { DriverOptions } from '../driver.js'
import { decodeDevice, encodeDevice } from '../kernel/protocol.js'

export interface Platform {
  /** The positive number. */
  errno(name: Errno): number
  /** The bits of O_WRONLY and O_RDWR, and O_APPEND. */
  readonly open: { readonly write: number; readonly append: number }
  readonly xattrFlags: { readonly create: number; readonly replace: number }
  readonly renameModes: ReadonlyMap<number, RenameMode>
  encodeDevice(major: number, minor: number): number
  decodeDevice(device: number): { major: number; minor: number }
  /** The name under which a program's extended attribute is stored. */
  storedXattr(name: Name): Name
  /** The reverse. Undefined if programs here have no name for it. */
  shownXattr(stored: Name): Name | undefined
  /** The one extended attribute that is read and written a part at a time. */
  readonly partialXattr: Name | undefined
  /** Whether a name is one that the desktop makes by itself, which would change CIDs as users look around. */
  isClutter(name: Name): boolean
  mountOptions(options: DriverOptions): string[]
}

const linux: Platform = {
  errno: (name) => constants.errno[name],
  open: { write: 0o3, append: 0o2000 },
  xattrFlags: { create: 1, replace: 2 },
  renameModes: new Map([
    [0, 'replace'],
    [1, 'noReplace'],
    [2, 'exchange'],
  ]),
  encodeDevice,
  decodeDevice,
  storedXattr: (name) => name,
  shownXattr: (stored) => stored,
  partialXattr: undefined,
  isClutter: () => false,
  mountOptions: () => ['subtype=cidfs', 'noatime'],
}

/** From xnu's bsd/sys/errno.h. A missing extended attribute is ENOATTR there, which Node has no name for. */
const DARWIN_ERRNO: Partial<Record<Errno, number>> = {
  EPERM: 1,
  ENOENT: 2,
  EINTR: 4,
  EIO: 5,
  ENXIO: 6,
  E2BIG: 7,
  EBADF: 9,
  ENOMEM: 12,
  EACCES: 13,
  EBUSY: 16,
  EEXIST: 17,
  EXDEV: 18,
  ENOTDIR: 20,
  EISDIR: 21,
  EINVAL: 22,
  EFBIG: 27,
  ENOSPC: 28,
  EROFS: 30,
  EMLINK: 31,
  ERANGE: 34,
  ENOTSUP: 45,
  ENOTCONN: 57,
  ETIMEDOUT: 60,
  ELOOP: 62,
  ENAMETOOLONG: 63,
  ENOTEMPTY: 66,
  EDQUOT: 69,
  ESTALE: 70,
  EOVERFLOW: 84,
  EILSEQ: 92,
  ENODATA: 93,
}
const DARWIN_EIO = 5
const DARWIN_MINOR_BITS = 24
const DARWIN_MAX_MAJOR = 0xff
const DARWIN_MAX_MINOR = 0xffffff
/** macFUSE gives up on a mount that takes longer than this to answer. It is the most that it allows. */
const MAX_DAEMON_TIMEOUT_SECONDS = 600

const darwin: Platform = {
  errno: (name) => DARWIN_ERRNO[name] ?? DARWIN_EIO,
  open: { write: 0x3, append: 0x8 },
  xattrFlags: { create: 2, replace: 4 },
  renameModes: new Map([
    [0, 'replace'],
    [2, 'exchange'],
    [4, 'noReplace'],
  ]),
  encodeDevice: (major, minor) =>
    (((major & DARWIN_MAX_MAJOR) << DARWIN_MINOR_BITS) | (minor & DARWIN_MAX_MINOR)) >>> 0,
  decodeDevice: (device) => ({ major: device >>> DARWIN_MINOR_BITS, minor: device & DARWIN_MAX_MINOR }),
  storedXattr: xattrFromMacos,
  shownXattr: xattrToMacos,
  partialXattr: 'com.apple.ResourceFork',
  // macFUSE's own `noappledouble` also hides those that a tree already has, and then the tree cannot be removed.
  isClutter: (name) => name === '.DS_Store' || name.startsWith('._'),
  mountOptions: ({ directory }) => [
    // A comma would start another option.
    `volname=${directory.slice(directory.lastIndexOf('/') + 1).replace(/[,\\\p{Cc}]/gu, '_')}`,
    `daemon_timeout=${MAX_DAEMON_TIMEOUT_SECONDS}`,
  ],
}

export const platformOf = (name: NodeJS.Platform): Platform => (name === 'darwin' ? darwin : linux)
