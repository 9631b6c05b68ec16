import { TYPE_BITS } from '../../attribs/attributes.js'
import type { Stat } from '../../mfs/node.js'
import type { Time } from '../../unixfs/attrs.js'
import type { Entry } from '../../vfs/arguments.js'
import { IO_BYTES } from '../../vfs/sizes.js'
import { FOREVER_MS } from '../../vfs/virtual.js'
import {
  Attr,
  AttrOut,
  EntryOut,
  encodeDevice,
  OutHeader,
  SizeOut,
  StatxMask,
  StatxOut,
  StatxTime,
} from './protocol.js'

const HIGH = 2 ** 32
const FOREVER_SECONDS = FOREVER_MS / 1000

/** A message to the kernel, zeroed, with room for its header. Offsets count from the end of the header. */
export class Reply {
  readonly buffer: Buffer
  /** The inodes of which this reply counts a lookup. */
  entryIds: number[] | undefined

  constructor(bodyBytes: number) {
    this.buffer = Buffer.allocUnsafe(OutHeader.bytes + bodyBytes).fill(0)
  }

  u16(at: number, value: number): this {
    this.buffer.writeUInt16LE(value, OutHeader.bytes + at)
    return this
  }

  u32(at: number, value: number): this {
    const { buffer } = this
    const start = OutHeader.bytes + at
    buffer[start] = value
    buffer[start + 1] = value >>> 8
    buffer[start + 2] = value >>> 16
    buffer[start + 3] = value >>> 24
    return this
  }

  /** Signed or not. */
  u64(at: number, value: number): this {
    return this.u32(at, value >>> 0).u32(at + 4, Math.floor(value / HIGH))
  }

  text(at: number, bytes: string): this {
    this.buffer.write(bytes, OutHeader.bytes + at, 'latin1')
    return this
  }

  /** `error` is a negative errno, or the code of a notice. */
  header(unique: number, error: number, extraBytes = 0): Buffer {
    this.u32(OutHeader.length - OutHeader.bytes, this.buffer.length + extraBytes)
    this.u32(OutHeader.error - OutHeader.bytes, error).u64(OutHeader.unique - OutHeader.bytes, unique)
    return this.buffer
  }

  attr(at: number, { attributes, ino, size, blocks, nlink, atime, mtime, ctime }: Stat): this {
    return this.u64(at + Attr.ino, ino)
      .u64(at + Attr.size, size)
      .u64(at + Attr.blocks, blocks)
      .u64(at + Attr.atime, atime.secs)
      .u64(at + Attr.mtime, mtime.secs)
      .u64(at + Attr.ctime, ctime.secs)
      .u32(at + Attr.atimeNsec, atime.nsecs)
      .u32(at + Attr.mtimeNsec, mtime.nsecs)
      .u32(at + Attr.ctimeNsec, ctime.nsecs)
      .u32(at + Attr.mode, TYPE_BITS[attributes.type] | attributes.mode)
      .u32(at + Attr.nlink, nlink)
      .u32(at + Attr.uid, attributes.uid)
      .u32(at + Attr.gid, attributes.gid)
      .u32(at + Attr.rdev, encodeDevice(attributes.major ?? 0, attributes.minor ?? 0))
      .u32(at + Attr.blockSize, IO_BYTES)
  }

  /** With no entry, tells the kernel to remember that the name is absent. */
  entry(at: number, entry: Entry | undefined, validMs = FOREVER_MS): this {
    this.u64(at + EntryOut.entryValid, Math.floor(validMs / 1000))
    this.u32(at + EntryOut.entryValidNsec, Math.floor(validMs % 1000) * 1e6)
    if (entry === undefined) return this
    this.entryIds ??= []
    this.entryIds.push(entry.id)
    this.u64(at + EntryOut.nodeId, entry.id).u64(at + EntryOut.attrValid, FOREVER_SECONDS)
    this.u64(at + EntryOut.generation, entry.stat.generation ?? 0)
    return this.attr(at + EntryOut.attr, entry.stat)
  }
}

export const entryReply = (entry: Entry | undefined, validMs?: number): Reply =>
  new Reply(EntryOut.bytes).entry(0, entry, validMs)

export const attrReply = (stat: Stat): Reply =>
  new Reply(AttrOut.bytes).u64(AttrOut.attrValid, FOREVER_SECONDS).attr(AttrOut.attr, stat)

export function statxReply({ attributes, ino, size, blocks, nlink, atime, btime, ctime, mtime }: Stat): Reply {
  const reply = new Reply(StatxOut.bytes)
  const time = (at: number, { secs, nsecs }: Time): Reply =>
    reply.u64(at + StatxTime.secs, secs).u32(at + StatxTime.nsecs, nsecs)
  time(StatxOut.atime, atime)
  time(StatxOut.ctime, ctime)
  time(StatxOut.mtime, mtime)
  if (btime !== undefined) time(StatxOut.btime, btime)
  return reply
    .u64(StatxOut.attrValid, FOREVER_SECONDS)
    .u32(StatxOut.mask, StatxMask.basic | (btime === undefined ? 0 : StatxMask.birthTime))
    .u32(StatxOut.blockSize, IO_BYTES)
    .u32(StatxOut.nlink, nlink)
    .u32(StatxOut.uid, attributes.uid)
    .u32(StatxOut.gid, attributes.gid)
    .u16(StatxOut.mode, TYPE_BITS[attributes.type] | attributes.mode)
    .u64(StatxOut.ino, ino)
    .u64(StatxOut.size, size)
    .u64(StatxOut.blocks, blocks)
    .u32(StatxOut.major, attributes.major ?? 0)
    .u32(StatxOut.minor, attributes.minor ?? 0)
}

export const sizeReply = (size: number): Reply => new Reply(SizeOut.bytes).u32(SizeOut.size, size)

export const textReply = (bytes: string): Reply => new Reply(bytes.length).text(0, bytes)
