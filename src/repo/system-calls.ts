// What the repo needs to know of a filesystem, and Node does not tell.
import { randomBytes } from 'node:crypto'
import { statfsSync, writeSync } from 'node:fs'
import { getSystemErrorName } from 'node:util'
import koffi from 'koffi'
import { CidfsError, type Errno } from '../errors.js'

const libc = koffi.load(null)
const isLinux64 = process.platform === 'linux' && koffi.sizeof('long') === 8

/** For a call that an older C library lacks. */
function optional(declaration: string): ReturnType<typeof libc.func> | undefined {
  try {
    return libc.func(declaration)
  } catch {
    return undefined
  }
}

const fallocate = isLinux64 ? libc.func('int fallocate(int fd, int mode, long offset, long length)') : undefined
const fadvise = isLinux64 ? libc.func('int posix_fadvise(int fd, long offset, long length, int advice)') : undefined
const statvfs = isLinux64 ? libc.func('int statvfs(const char *path, void *facts)') : undefined
const preadv2 = isLinux64
  ? optional('long preadv2(int fd, const void *vectors, int count, long offset, int flags)')
  : undefined
/** `struct statvfs` on 64-bit Linux, with room to spare. */
const Statvfs = { fragmentSize: 8, bytes: 256 } as const

/** With FALLOC_FL_KEEP_SIZE. */
const PUNCH_HOLE = 3
const DONT_NEED = 4
const NO_WAIT = 8
const FILL_BYTES = 256 * 1024

export function allocate(fd: number, from: number, to: number): void {
  if (!Number.isInteger(to - from)) throw new RangeError(`cannot set aside ${to - from} bytes`)
  if (fallocate !== undefined) {
    if (fallocate(fd, 0, from, to - from) === 0) return
    const code = getSystemErrorName(-koffi.errno()) as Errno
    if (code === 'ENOSPC' || code === 'EDQUOT') throw new CidfsError(code, 'there is no room on the disk')
  }
  // Random, since a filesystem that compresses would find no room needed for zeros.
  for (let at = from; at < to; ) at += writeSync(fd, randomBytes(Math.min(FILL_BYTES, to - at)), 0, undefined, at)
}

/** Gives back the blocks of a range, which then reads as zeros. It does nothing where that cannot be done. */
export function punch(fd: number, from: number, to: number): void {
  fallocate?.(fd, PUNCH_HOLE, from, to - from)
}

export function evict(fd: number): void {
  fadvise?.(fd, 0, 0, DONT_NEED)
}

export function readIfCached(fd: number, into: Buffer, position: number): boolean {
  if (preadv2 === undefined) return false
  const vector = BigUint64Array.of(koffi.address(into), BigInt(into.length))
  return preadv2(fd, vector, 1, position, NO_WAIT) === into.length
}

/** The unit that `statfs` counts blocks in. Node gives only the preferred size of a write, 256 times that on virtiofs. */
export function blockUnit(path: string, preferredSize: number): number {
  const facts = Buffer.alloc(Statvfs.bytes)
  return (statvfs?.(path, facts) === 0 && Number(facts.readBigUInt64LE(Statvfs.fragmentSize))) || preferredSize
}

export function freeSpace(path: string): { free: number; total: number } {
  const { bavail, blocks, bsize } = statfsSync(path)
  const unit = blockUnit(path, bsize)
  return { free: bavail * unit, total: blocks * unit }
}

/** By the magic number in `statfs` on Linux. Two machines that share one would each trust stale caches. */
const NETWORK_FILESYSTEMS = new Map([
  [0x6969, 'NFS'],
  [0x517b, 'SMB'],
  [0xfe534d42, 'SMB'],
  [0xff534d42, 'SMB'],
  [0x5346414f, 'AFS'],
  [0x6b414653, 'AFS'],
])

export const networkFilesystemOfType = (type: number): string | undefined => NETWORK_FILESYSTEMS.get(type >>> 0)

export const networkFilesystemAt = (path: string): string | undefined =>
  process.platform === 'linux' ? networkFilesystemOfType(statfsSync(path).type) : undefined
