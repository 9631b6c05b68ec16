// Fields 1 to 8 of a UnixFS Data message, written by `ipfs-unixfs`. Its `UnixFS` class is of no use here, as it drops
// the modes 0644 and 0755; the codec below that class writes what it is given.
import { Node } from 'ipfs-unixfs'
import { bytesField, fixed32String, Reader, tag, varintField, varintString, Wire } from '../ipld/protobuf.js'

export const DataTag = {
  type: tag(1, Wire.varint),
  data: tag(2, Wire.bytes),
  fileSize: tag(3, Wire.varint),
  blockSize: tag(4, Wire.varint),
  packedBlockSizes: tag(4, Wire.bytes),
  hashType: tag(5, Wire.varint),
  fanout: tag(6, Wire.varint),
  mode: tag(7, Wire.varint),
  mtime: tag(8, Wire.bytes),
} as const

export const TimeTag = { seconds: tag(1, Wire.varint), nanoseconds: tag(2, Wire.fixed32) } as const

export interface Time {
  readonly secs: number
  readonly nsecs: number
}

export interface ContentFields {
  readonly type?: 'DIRECTORY' | 'FILE' | 'SYMLINK' | 'HAMT_SHARD' | undefined
  readonly data?: Uint8Array | undefined
  readonly fileSize?: number
  readonly blockSizes?: readonly number[]
  readonly hashType?: number | undefined
  readonly fanout?: number | undefined
}

/**
 * The library's protobuf writer corrupts a 64-bit field in this range, which holds the sizes from 2 to 4 GiB and the
 * times from 2038 to 2106.
 */
const isMiswritten = (value = 0): boolean => value >= 2 ** 31 && value < 2 ** 32

/** One character a byte. Absent fields are left out, and protobuf fields concatenate, so results can be joined. */
export function encodeStandardFields(content: ContentFields, mode?: number, mtime?: Time): string {
  const { type, data, fileSize, blockSizes = [], hashType, fanout } = content
  // Each file with attributes has such a node. The library would take a tenth of the time of `add` for them.
  if (type === 'FILE' && data === undefined && blockSizes.length === 1 && mtime !== undefined && mtime.secs >= 0) {
    return (
      FILE_TYPE + sizeFields(content) + (mode === undefined ? '' : varintField(DataTag.mode, mode)) + timeField(mtime)
    )
  }
  if (mtime !== undefined && isMiswritten(mtime.secs)) return encodeStandardFields(content, mode) + timeField(mtime)
  if (isMiswritten(fileSize) || blockSizes.some(isMiswritten)) {
    return (
      encodeStandardFields({ type, data }) +
      sizeFields(content) +
      encodeStandardFields({ hashType, fanout }, mode, mtime)
    )
  }
  const message = {
    type,
    data,
    fileSize: bigintOf(fileSize),
    blockSizes: blockSizes.map(BigInt),
    hashType: bigintOf(hashType),
    fanOut: bigintOf(fanout),
    mode,
    mtime: mtime && { seconds: BigInt(mtime.secs), fractionalNanoseconds: mtime.nsecs || undefined },
  }
  // The message's codec is exported only within that of a dag-pb node, whose one field is unwrapped here.
  const { buffer, byteOffset, length } = Node.encode({ data: message } as Node)
  return new Reader(Buffer.from(buffer, byteOffset, length), 1).byteString()
}

const FILE_TYPE = varintField(DataTag.type, 2)

function sizeFields({ fileSize, blockSizes = [] }: ContentFields): string {
  let fields = fileSize === undefined ? '' : varintField(DataTag.fileSize, fileSize)
  for (const size of blockSizes) fields += varintField(DataTag.blockSize, size)
  return fields
}

/** From 1970 on. */
function timeField({ secs, nsecs }: Time): string {
  const fraction = nsecs === 0 ? '' : varintString(TimeTag.nanoseconds) + fixed32String(nsecs)
  return bytesField(DataTag.mtime, varintField(TimeTag.seconds, secs) + fraction)
}

const bigintOf = (value: number | undefined): bigint | undefined => (value === undefined ? undefined : BigInt(value))
