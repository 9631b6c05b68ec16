import { malformed, Reader, tag, Wire } from '../ipld/protobuf.js'
import { AttrTag, decodePosix, decodeTime, hasAttrs, NO_ATTRS, type StoredAttrs } from './attrs.js'

export const DataType = { raw: 0, directory: 1, file: 2, metadata: 3, symlink: 4, shard: 5 } as const

export const DataTag = {
  type: tag(1, Wire.varint),
  data: tag(2, Wire.bytes),
  fileSize: tag(3, Wire.varint),
  blockSize: tag(4, Wire.varint),
  packedBlockSizes: tag(4, Wire.bytes),
  hashType: tag(5, Wire.varint),
  fanout: tag(6, Wire.varint),
} as const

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
    else if (field === AttrTag.mode) attrs.mode = reader.uint32()
    else if (field === AttrTag.mtime) attrs.mtime = decodeTime(reader.message())
    else if (field === AttrTag.posix) attrs.posix = decodePosix(reader.message())
    else attrs.unknown = (attrs.unknown ?? '') + reader.unknown(field, start)
  }
  if (message.type === undefined) throw malformed('it has no UnixFS type')
  if (!hasAttrs(attrs)) message.attrs = NO_ATTRS
  return message
}

const MIME_TYPE = tag(1, Wire.bytes)

/** The payload of the old Metadata wrapper. */
export function decodeMimeType(bytes: Buffer): string | undefined {
  for (const reader = new Reader(bytes); !reader.done; ) {
    const start = reader.at
    const field = reader.varint()
    if (field === MIME_TYPE) return reader.byteString()
    reader.unknown(field, start)
  }
  return undefined
}
