// Walking a local tree, and reading and hashing its small files. It is synchronous, which is several times quicker for
// small calls, and its state is plain data, so that another thread can take it over.
import { hash } from 'node:crypto'
import {
  type BigIntStats,
  closeSync,
  constants,
  lstatSync,
  openSync,
  readdirSync,
  readlinkSync,
  readSync,
} from 'node:fs'
import { type Attributes, Mode, typeOfMode } from '../../attribs/attributes.js'
import { canHoldXattr } from '../../attribs/xattrs.js'
import type { Schema } from '../../config/settings.js'
import { CidfsError, errnoOf } from '../../errors.js'
import type { Time, Xattrs } from '../../unixfs/attrs.js'
import { type Name, nameToBytes, quoteName } from '../../unixfs/name.js'
import { isDevice } from '../entry.js'
import { localFailure } from './failure.js'
import { getXattr, listXattrs, splitDevice } from './syscalls.js'

const NANOSECONDS = 1_000_000_000n
const STAT_BLOCK_BYTES = 512
/** A batch ends at either. Its slab has room for one more file. */
const BATCH = { entries: 256, bytes: 1024 * 1024 }
/** How a system refuses an attribute that it has listed. */
const UNREADABLE_XATTR = ['ENODATA', 'ENOTSUP', 'EINVAL', 'ERANGE', 'E2BIG']

/** A file that was swapped for a symlink is not followed, and one swapped for a FIFO does not block. */
export const READ_FLAGS = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK

export interface Scan {
  readonly top: Name
  readonly schema: Schema
  /** Larger files are left for the caller to read. */
  readonly chunkSize: number
  /** The `identityOf` the repo's directory. */
  readonly repo: string | undefined
  /** The paths still to visit, the next one last. Here a path has slashes, and the top's is empty. */
  readonly pending: Name[]
  readonly linked: Map<string, { path: Name; namesLeft: number }>
}

export interface Scanned extends Attributes {
  path: Name
  isLinked?: boolean
  linkTo?: Name
  target?: Name
  /** Of a file that was read: how many bytes it has, next in the slab, and their SHA-256. */
  length?: number
  digest?: string
  /** Of a file that was not. */
  unread?: { size: number; isSparse: boolean }
}

export interface Batch {
  readonly found: Scanned[]
  readonly slab: ArrayBuffer | undefined
  readonly warnings: string[]
  readonly isLast: boolean
}

export const identityOf = ({ dev, ino }: BigIntStats): string => `${dev}:${ino}`

export const localOf = (top: Name, path: Name): Name =>
  path === '' ? top : top.endsWith('/') ? top + path : `${top}/${path}`

export function timeOf(nanoseconds: bigint): Time {
  const nsecs = ((nanoseconds % NANOSECONDS) + NANOSECONDS) % NANOSECONDS
  return { secs: Number((nanoseconds - nsecs) / NANOSECONDS), nsecs: Number(nsecs) }
}

/** Depth first, in the byte order of names. No symlink is followed, not even at the top. */
export class Scanner {
  readonly #scan: Scan
  readonly #read: Buffer
  #filled = 0
  #warnings: string[] = []

  constructor(scan: Scan) {
    this.#scan = scan
    this.#read = Buffer.allocUnsafeSlow(BATCH.bytes + scan.chunkSize)
  }

  next(): Batch {
    const { top, pending } = this.#scan
    const found: Scanned[] = []
    this.#filled = 0
    this.#warnings = []
    while (pending.length > 0 && found.length < BATCH.entries && this.#filled < BATCH.bytes) {
      const path = pending.pop() as Name
      try {
        const scanned = this.#visit(path, localOf(top, path))
        if (scanned !== undefined) found.push(scanned)
      } catch (error) {
        pending.length = 0
        throw localFailure('add', localOf(top, path), error)
      }
    }
    // A copy of the right size, since the store keeps all of it until its last block is written.
    const slab = this.#read.buffer.slice(0, this.#filled) as ArrayBuffer
    return { found, slab, warnings: this.#warnings, isLast: pending.length === 0 }
  }

  #visit(path: Name, local: Name): Scanned | undefined {
    const { repo, pending, linked } = this.#scan
    const bytes = nameToBytes(local)
    const stats = lstatSync(bytes, { bigint: true })
    const mode = Number(stats.mode)
    const type = typeOfMode(mode)
    const [uid, gid, mtime] = [Number(stats.uid), Number(stats.gid), timeOf(stats.mtimeNs)]
    const entry: Scanned = { path, type, mode: mode & Mode.all, uid, gid, mtime }
    const xattrs = this.#xattrsOf(local)
    if (xattrs !== undefined) Object.assign(entry, { xattrs })
    if (isDevice(type)) Object.assign(entry, splitDevice(stats.rdev))
    if (type === 'directory') {
      if (identityOf(stats) === repo) {
        if (path === '') throw new CidfsError('EINVAL', 'it is the repo itself')
        this.#warnings.push(`left out ${quoteName(local)}: it is the repo itself`)
        return undefined
      }
      for (const name of readdirSync(bytes, 'latin1').sort().reverse())
        pending.push(path === '' ? name : `${path}/${name}`)
      return entry
    }
    if (stats.nlink > 1n) {
      entry.isLinked = true
      const first = linked.get(identityOf(stats))
      if (first === undefined) linked.set(identityOf(stats), { path, namesLeft: Number(stats.nlink) - 1 })
      else {
        if (--first.namesLeft === 0) linked.delete(identityOf(stats))
        entry.linkTo = first.path
        return entry
      }
    }
    if (type === 'symlink') entry.target = readlinkSync(bytes, 'latin1')
    if (type === 'file') this.#readFile(entry, bytes, Number(stats.size), Number(stats.blocks) * STAT_BLOCK_BYTES)
    return entry
  }

  #readFile(entry: Scanned, local: Buffer, size: number, allocated: number): void {
    const { chunkSize } = this.#scan
    const length = size <= chunkSize ? this.#readUpTo(local, size, chunkSize + 1) : size
    if (length > chunkSize) entry.unread = { size, isSparse: allocated < size - chunkSize }
    else if (length > 0) {
      entry.length = length
      entry.digest = hash('sha256', this.#read.subarray(this.#filled, this.#filled + length), 'binary')
      this.#filled += length
    }
  }

  /** The size is only a hint: files of /proc have none, and others grow. */
  #readUpTo(local: Buffer, size: number, limit: number): number {
    const fd = openSync(local, READ_FLAGS)
    try {
      for (let length = 0; ; ) {
        const count = readSync(fd, this.#read, this.#filled + length, limit - length, null)
        length += count
        if (count === 0 || length === size || length === limit) return length
      }
    } finally {
      closeSync(fd)
    }
  }

  #xattrsOf(local: Name): Xattrs | undefined {
    const { schema } = this.#scan
    let xattrs: Map<Name, string> | undefined
    for (const name of schema === 'minimal' ? [] : listXattrs(local)) {
      try {
        if (canHoldXattr(schema, name)) xattrs = (xattrs ?? new Map()).set(name, getXattr(local, name))
      } catch (error) {
        if (!UNREADABLE_XATTR.includes(errnoOf(error))) throw error
        this.#warnings.push(
          `left out the extended attribute ${quoteName(name)} of ${quoteName(local)}: the system cannot read it`,
        )
      }
    }
    return xattrs
  }
}
