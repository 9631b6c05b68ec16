// The file calls that Node lacks, on Linux and macOS. None follows a final symlink.
import { getSystemErrorName } from 'node:util'
import koffi from 'koffi'
import { type NodeType, TYPE_BITS } from '../../attribs/attributes.js'
import { xattrFromMacos, xattrToMacos } from '../../attribs/xattrs.js'
import { CidfsError, errnoOf } from '../../errors.js'
import type { Time } from '../../unixfs/attrs.js'
import { type Name, nameToBytes } from '../../unixfs/name.js'

const IS_MACOS = process.platform === 'darwin'
const AT_FDCWD = IS_MACOS ? -2 : -100
const AT_SYMLINK_NOFOLLOW = IS_MACOS ? 0x20 : 0x100
const SEEK = IS_MACOS ? { data: 4, hole: 3 } : { data: 3, hole: 4 }
const XATTR_NOFOLLOW = 1

const libc = koffi.load(null)

/** Binds on the first call, so that a libc without some call fails only those who need it. Failures are thrown. */
function systemCall(prototype: string): (...args: unknown[]) => number {
  let bound: ((...args: unknown[]) => number | bigint) | undefined
  return (...args) => {
    bound ??= libc.func(prototype)
    const result = Number(bound(...args))
    if (result >= 0) return result
    const errno = -koffi.errno()
    const code = getSystemErrorName(errno)
    throw Object.assign(new Error(code), { code, errno })
  }
}

const cString = (name: Name): Buffer => nameToBytes(`${name}\0`)

const utimensat = systemCall('int utimensat(int at, const void *path, const void *times, int flags)')
const lseek = systemCall('int64_t lseek(int fd, int64_t offset, int whence)')
const linkat = systemCall('int linkat(int fromAt, const void *from, int toAt, const void *to, int flags)')
const mkfifo = systemCall('int mkfifo(const void *path, uint32_t mode)')
const mknod = systemCall(`int mknod(const void *path, uint32_t mode, ${IS_MACOS ? 'uint32_t' : 'uint64_t'} device)`)
/** Before 2.33, glibc has only this, behind a macro. Its first argument is `_MKNOD_VER`. */
const versionedMknod = systemCall('int __xmknod(int version, const void *path, uint32_t mode, const void *device)')
const MKNOD_VERSION = ['x64', 'arm64', 'riscv64', 's390x'].includes(process.arch) ? 0 : 1

/** macOS has one call for each, with a position and flags, where Linux has a variant for symlinks. */
const xattr = IS_MACOS
  ? {
      list: systemCall('intptr_t listxattr(const void *, void *, size_t, int)'),
      get: systemCall('intptr_t getxattr(const void *, const void *, void *, size_t, uint32_t, int)'),
      set: systemCall('int setxattr(const void *, const void *, const void *, size_t, uint32_t, int)'),
      flags: { list: [XATTR_NOFOLLOW], get: [0, XATTR_NOFOLLOW], set: [0, XATTR_NOFOLLOW] },
    }
  : {
      list: systemCall('intptr_t llistxattr(const void *, void *, size_t)'),
      get: systemCall('intptr_t lgetxattr(const void *, const void *, void *, size_t)'),
      set: systemCall('int lsetxattr(const void *, const void *, const void *, size_t, int)'),
      flags: { list: [], get: [], set: [0] },
    }

/** One more than Linux's limit on a value or a list of names: macOS cuts a resource fork to fit, without a word. */
const scratch = Buffer.allocUnsafeSlow(64 * 1024 + 1)

function localXattr(stored: Name): Buffer {
  const name = IS_MACOS ? xattrToMacos(stored) : stored
  if (name === undefined) throw new CidfsError('ENOTSUP', 'macOS has only user attributes')
  return cString(name)
}

/** None where the filesystem has no extended attributes. */
export function listXattrs(path: Name): Name[] {
  try {
    const length = xattr.list(cString(path), scratch, scratch.length, ...xattr.flags.list)
    const names = scratch.toString('latin1', 0, length).split('\0').slice(0, -1)
    return IS_MACOS ? names.map(xattrFromMacos) : names
  } catch (error) {
    if (errnoOf(error) === 'ENOTSUP' || errnoOf(error) === 'ENOSYS') return []
    throw error
  }
}

export function getXattr(path: Name, name: Name): string {
  const length = xattr.get(cString(path), localXattr(name), scratch, scratch.length, ...xattr.flags.get)
  return scratch.toString('latin1', 0, length)
}

export function setXattr(path: Name, name: Name, value: string): void {
  xattr.set(cString(path), localXattr(name), cString(value), value.length, ...xattr.flags.set)
}

/** Sets mtime and atime to the nanosecond, which Node's floating-point times cannot. */
export function setTime(path: Name, { secs, nsecs }: Time): void {
  const times = BigInt64Array.from([secs, nsecs, secs, nsecs], BigInt)
  utimensat(AT_FDCWD, cString(path), times, AT_SYMLINK_NOFOLLOW)
}

/** Where the next data or hole starts, or undefined if nothing but a hole follows. */
export function seek(fd: number, from: number, to: keyof typeof SEEK): number | undefined {
  try {
    return lseek(fd, from, SEEK[to])
  } catch (error) {
    if (errnoOf(error) === 'ENXIO') return undefined
    // A filesystem that knows no holes.
    if (errnoOf(error) === 'EINVAL' || errnoOf(error) === 'ENOTSUP') return to === 'data' ? from : undefined
    throw error
  }
}

/** On macOS, Node's own call would link to whatever a symlink points at. */
export function makeHardLink(existing: Name, path: Name): void {
  linkat(AT_FDCWD, cString(existing), AT_FDCWD, cString(path), 0)
}

export function makeSpecial(path: Name, type: NodeType, mode: number, major = 0, minor = 0): void {
  if (type === 'fifo') mkfifo(cString(path), mode)
  else makeNode(cString(path), TYPE_BITS[type] | mode, joinDevice(BigInt(major), BigInt(minor)))
}

function makeNode(path: Buffer, mode: number, device: bigint): void {
  try {
    mknod(path, mode, device)
  } catch (error) {
    // With no errno, the call was not found.
    if ((error as { errno?: number }).errno !== undefined) throw error
    versionedMknod(MKNOD_VERSION, path, mode, BigUint64Array.of(device))
  }
}

function joinDevice(major: bigint, minor: bigint): bigint {
  if (IS_MACOS) return (major << 24n) | minor
  return ((major & ~0xfffn) << 32n) | ((major & 0xfffn) << 8n) | ((minor & ~0xffn) << 12n) | (minor & 0xffn)
}

export function splitDevice(device: bigint): { major: number; minor: number } {
  if (IS_MACOS) return { major: Number((device >> 24n) & 0xffn), minor: Number(device & 0xffffffn) }
  return {
    major: Number(((device >> 32n) & 0xfffff000n) | ((device >> 8n) & 0xfffn)),
    minor: Number(((device >> 12n) & 0xffffff00n) | (device & 0xffn)),
  }
}
