import { Metadata } from 'ipfs-unixfs'
import { messageOf } from '../errors.js'
import { malformed, Reader } from '../ipld/protobuf.js'
import { decodePosix, decodeTime, hasAttrs, NO_ATTRS, POSIX_TAG, type StoredAttrs } from './attrs.js'
import { nameFromText } from './name.js'
import { DataTag } from './standard-fields.js'

export const DataType = { raw: 0, directory: 1, file: 2, metadata: 3, symlink: 4, shard: 5 } as const

export { DataTag }

export const NO_BYTES: Buffer = Buffer.alloc(0)

/** The UnixFS Data message. */
export interface Data {
  type: number | undefined
  /** A view of the block. */
  data: Buffer
  fileSize: number | undefined
  blockSizes: number[]
  hashType: number
  fanout: number
  attrs: StoredAttrs
}

/**
 * `ipfs-unixfs` drops field 1000 and unknown fields, cannot read packed block sizes, and takes a damaged mtime for
 * another time, so every field has to be walked here in any case. Passing fields 1 to 8 on to it after that cost 62 ms
 * more for 10,000 files, which is 6% of their cold `ls -lR`. A property test holds the two equal.
 */
export function decodeData(bytes: Buffer): Data {
  const attrs: { -readonly [key in keyof StoredAttrs]: StoredAttrs[key] } = {
    mode: undefined,
    mtime: undefined,
    posix: undefined,
    unknown: undefined,
  }
  const message: Data = {
    type: undefined,
    data: NO_BYTES,
    fileSize: undefined,
    blockSizes: [],
    hashType: 0,
    fanout: 0,
    attrs,
  }
  for (const reader = new Reader(bytes); !reader.done; ) {
    const start = reader.at
    const field = reader.varint()
    if (field === DataTag.type) message.type = reader.varint()
    else if (field === DataTag.data) message.data = reader.bytes()
    else if (field === DataTag.fileSize) message.fileSize = reader.varint()
    else if (field === DataTag.blockSize) message.blockSizes.push(reader.varint())
    else if (field === DataTag.packedBlockSizes) {
      for (const packed = reader.message(); !packed.done; ) message.blockSizes.push(packed.varint())
    } else if (field === DataTag.hashType) message.hashType = reader.varint()
    else if (field === DataTag.fanout) message.fanout = reader.varint()
    else if (field === DataTag.mode) attrs.mode = reader.uint32()
    else if (field === DataTag.mtime) attrs.mtime = decodeTime(reader.message())
    else if (field === POSIX_TAG) attrs.posix = decodePosix(reader.message())
    else attrs.unknown = (attrs.unknown ?? '') + reader.unknown(field, start)
  }
  if (message.type === undefined) throw malformed('it has no UnixFS type')
  if (!hasAttrs(attrs)) message.attrs = NO_ATTRS
  return message
}

/** The payload of the old Metadata wrapper, one character a byte. */
export function decodeMimeType(bytes: Buffer): string | undefined {
  try {
    const { mimeType } = Metadata.decode(bytes)
    return mimeType && nameFromText(mimeType)
  } catch (error) {
    throw malformed(`its Metadata cannot be read: ${messageOf(error)}`)
  }
}
