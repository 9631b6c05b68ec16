// The C structures of fuse-native 2.2.6 and libfuse 2.9 on x86-64 Linux. Both have had their last release.
//
// fuse-native's own glue stores atime as mtime, and cuts times to milliseconds, inode numbers to 32 bits and names to
// UTF-8. But it hands JavaScript the record of each call, with libfuse's arguments in it, and those are exact.
import koffi from 'koffi'
import type { Name } from '../../unixfs/name.js'
import type { DirectoryRow, FileStat, Timespec, VolumeStat } from './library.js'
import type { Opened } from './open-files.js'

/** Offsets in `fuse_thread_locals_t`, the record of one call. */
export const Call = {
  path: 24,
  dest: 32,
  linkname: 40,
  info: 48,
  buffer: 56,
  offset: 64,
  length: 72,
  xattrName: 128,
  stat: 168,
  statvfs: 176,
  filler: 184,
  bytes: 360,
} as const
/** In `fuse_thread_t`, the record of one mount. */
const Thread = { fuse: 368, directory: 384 } as const
/** In libfuse's `struct fuse`. */
const Fuse = { entryTimeout: 160, useIno: 212, fs: 272, utimeOmitOk: 284, pageSize: 296 } as const
/** In `struct fuse_operations`, with which `struct fuse_fs` begins. */
const Operation = { unlink: 40, releasedir: 216, init: 232, destroy: 240, utimens: 288 } as const
/** In `struct fuse_file_info`. */
const Info = { flags: 0, bits: 20, handle: 24 } as const
const InfoBit = { directIo: 1, keepCache: 2 } as const
const Stat = { ino: 8, nlink: 16, mode: 24, uid: 28, gid: 32, rdev: 40, size: 48, blksize: 56, blocks: 64 } as const
const StatTime = { atime: 72, mtime: 88, ctime: 104 } as const
const STAT_BYTES = 144
const Statvfs = { bsize: 0, frsize: 8, blocks: 16, bfree: 24, bavail: 32, files: 40, ffree: 48, favail: 56 } as const
const STATVFS_NAMEMAX = 80
const TimespecAt = { nanoseconds: 8, bytes: 16 } as const
const PAGE_BYTES = 4096
const HIGH = 2 ** 32

const libc = koffi.load(null)
const memcpy: (to: bigint | Buffer, from: bigint | Buffer, length: number) => void = libc.func(
  'void memcpy(void *to, const void *from, size_t length)',
)
const strlen: (text: bigint) => number = libc.func('size_t strlen(const void *text)')
const Filler = koffi.proto('int', ['void *', 'void *', 'void *', 'int64_t'])

const pointer = (record: Buffer, at: number): bigint => record.readBigUInt64LE(at)

function load(address: bigint, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length)
  memcpy(bytes, address, length)
  return bytes
}

function put64(bytes: Buffer, at: number, value: number): void {
  bytes.writeUInt32LE(value >>> 0, at)
  bytes.writeUInt32LE(Math.floor(value / HIGH) >>> 0, at + 4)
}

/** The bytes of a string argument. `decoded` is what fuse-native made of them, which is enough if it is UTF-8. */
export function nameOf(call: Buffer, at: number, decoded: string): Name {
  if (Buffer.byteLength(decoded) === decoded.length) return decoded
  return load(pointer(call, at), strlen(pointer(call, at))).toString('latin1')
}

export const numberOf = (call: Buffer, at: number): number => Number(call.readBigInt64LE(at))

export const openFlagsOf = (call: Buffer): number => koffi.decode.int32(pointer(call, Call.info) + BigInt(Info.flags))

export function putOpened(call: Buffer, { handle, keepCache, isDirect }: Opened): void {
  const info = pointer(call, Call.info)
  koffi.encode(info, Info.handle, 'uint64_t', handle)
  koffi.encode(info, Info.bits, 'uint32_t', (keepCache ? InfoBit.keepCache : 0) | (isDirect ? InfoBit.directIo : 0))
}

export const handleOf = (call: Buffer): number =>
  Number(koffi.decode.uint64(pointer(call, Call.info) + BigInt(Info.handle)))

export function putStat(call: Buffer, stat: FileStat): void {
  const bytes = Buffer.allocUnsafe(STAT_BYTES).fill(0)
  for (const field of ['ino', 'nlink', 'rdev', 'size', 'blksize', 'blocks'] as const)
    put64(bytes, Stat[field], stat[field])
  for (const field of ['mode', 'uid', 'gid'] as const) bytes.writeUInt32LE(stat[field] >>> 0, Stat[field])
  for (const field of ['atime', 'mtime', 'ctime'] as const) {
    put64(bytes, StatTime[field], Number(stat[field].seconds))
    put64(bytes, StatTime[field] + TimespecAt.nanoseconds, stat[field].nanoseconds)
  }
  memcpy(pointer(call, Call.stat), bytes, bytes.length)
}

export function putStatvfs(call: Buffer, stat: VolumeStat): void {
  const address = pointer(call, Call.statvfs)
  for (const [field, at] of Object.entries(Statvfs)) koffi.encode(address, at, 'uint64_t', stat[field as 'bsize'])
  koffi.encode(address, STATVFS_NAMEMAX, 'uint64_t', stat.namemax)
}

/** libfuse's buffer holds PATH_MAX bytes and a NUL. */
export function putTarget(call: Buffer, target: Name): void {
  const bytes = Buffer.from(`${target.slice(0, numberOf(call, Call.length) - 1)}\0`, 'latin1')
  memcpy(pointer(call, Call.linkname), bytes, bytes.length)
}

export function putRows(call: Buffer, rows: readonly DirectoryRow[]): void {
  const stat = Buffer.alloc(STAT_BYTES)
  for (const { name, position, ino, mode } of rows) {
    put64(stat, Stat.ino, ino)
    stat.writeUInt32LE(mode, Stat.mode)
    const text = Buffer.from(`${name}\0`, 'latin1')
    if (koffi.call(pointer(call, Call.filler), Filler, pointer(call, Call.buffer), text, stat, position) !== 0) return
  }
}

/** atime and mtime, of a `utimens` that arrives as `releasedir`. */
export function timesOf(call: Buffer): [Timespec, Timespec] {
  const bytes = load(pointer(call, Call.info), 2 * TimespecAt.bytes)
  const at = (start: number): Timespec => ({
    seconds: bytes.readBigInt64LE(start),
    nanoseconds: numberOf(bytes, start + TimespecAt.nanoseconds),
  })
  return [at(0), at(TimespecAt.bytes)]
}

/**
 * Changes three things in a mount that has not served a request yet. Returns false, with nothing changed, if the
 * structures do not hold the values that they were given.
 *
 * - `utimens` goes to the glue for `releasedir`, which has the same signature and leaves the pointer as it is.
 * - libfuse passes on a change of mtime alone, as `tar` makes, where it would drop it and report success.
 * - `destroy` goes to the glue for `init`, so a second `init` tells that the mount has ended.
 */
export function rewire(thread: Buffer, directory: string, entryTimeout: number): boolean {
  const expected = Buffer.from(`${directory}\0`)
  if (!thread.subarray(Thread.directory, Thread.directory + expected.length).equals(expected)) return false
  const fuse = pointer(thread, Thread.fuse)
  const isKnown =
    koffi.decode(fuse, Fuse.entryTimeout, 'double') === entryTimeout &&
    koffi.decode(fuse, Fuse.useIno, 'int') === 1 &&
    koffi.decode(fuse, Fuse.pageSize, 'int') === PAGE_BYTES
  if (!isKnown) return false
  const operations = BigInt(koffi.decode(fuse, Fuse.fs, 'uint64_t'))
  const glueOf = (at: number): number | bigint => koffi.decode(operations, at, 'uint64_t')
  koffi.encode(operations, Operation.utimens, 'uint64_t', glueOf(Operation.releasedir))
  koffi.encode(operations, Operation.releasedir, 'uint64_t', 0)
  koffi.encode(operations, Operation.destroy, 'uint64_t', glueOf(Operation.init))
  koffi.encode(fuse, Fuse.utimeOmitOk, 'int', 1)
  return true
}

/**
 * For a mount that was detached while in use, before its `destroy`. libfuse hangs up at the next request, without
 * calling JavaScript, and without unmounting whatever has been mounted on the directory since.
 */
export function abandon(thread: Buffer): void {
  const fuse = pointer(thread, Thread.fuse)
  const operations = BigInt(koffi.decode(fuse, Fuse.fs, 'uint64_t'))
  thread[Thread.directory] = 0
  koffi.load('libfuse.so.2').func('void fuse_exit(void *fuse)')(fuse)
  // On its way out libfuse unlinks the hidden names. `destroy` goes last, as it holds back the freeing of all this.
  for (const at of [Operation.unlink, Operation.destroy]) koffi.encode(operations, at, 'uint64_t', 0)
}
