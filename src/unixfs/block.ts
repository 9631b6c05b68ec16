import { type Cid, Codec, codecOf } from '../ipld/cid.js'
import { decodeDagPb, type Link } from '../ipld/dag-pb.js'
import { malformed } from '../ipld/protobuf.js'
import { NO_ATTRS, type StoredAttrs } from './attrs.js'
import { type Data, DataType, decodeData, decodeMimeType, NO_BYTES } from './data.js'
import type { Name } from './name.js'
import { bucketsOf } from './shard-format.js'

export const MAX_FILE_BYTES = 2 ** 50

interface BlockBase {
  readonly cid: Cid
  /** This block's length plus the hints of its links. */
  readonly tsize: number
  readonly attrs: StoredAttrs
  readonly links: readonly Link[]
}

export interface FileBlock extends BlockBase {
  readonly type: 'file'
  /** False for a block that is not UnixFS, and reads as a file holding its own bytes. */
  readonly isUnixfs: boolean
  /** The file's bytes that come before those of the links. */
  readonly data: Buffer
  /** Where each link's bytes end, counted from the start of this block's. */
  readonly ends: readonly number[]
  readonly size: number
}

export interface FlatBlock extends BlockBase {
  readonly type: 'flat'
}

export interface ShardBlock extends BlockBase {
  readonly type: 'shard'
  readonly fanout: number
  /** The bucket of each link, ascending. */
  readonly buckets: readonly number[]
}

export interface SymlinkBlock extends BlockBase {
  readonly type: 'symlink'
  readonly target: Name
}

export interface MetadataBlock extends BlockBase {
  readonly type: 'metadata'
  readonly mimeType: string | undefined
}

/** One block, decoded and checked as far as it can be on its own. */
export type Block = FileBlock | FlatBlock | ShardBlock | SymlinkBlock | MetadataBlock

const NONE: readonly never[] = []

export const tsizeOf = (blockLength: number, links: readonly Link[]): number =>
  Math.min(
    Number.MAX_SAFE_INTEGER,
    links.reduce((sum, link) => sum + link.tsize, blockLength),
  )

export function decodeBlock(cid: Cid, bytes: Buffer): Block {
  const codec = codecOf(cid)
  const node = codec === Codec.dagPb ? decodeDagPb(bytes) : undefined
  if (node?.data === undefined || node.data.length === 0) {
    const size = bytes.length
    const isUnixfs = codec === Codec.raw
    return { type: 'file', cid, tsize: size, attrs: NO_ATTRS, links: NONE, isUnixfs, data: bytes, ends: NONE, size }
  }
  const { links } = node
  const message = decodeData(node.data)
  const { attrs } = message
  const tsize = tsizeOf(bytes.length, links)
  switch (message.type) {
    case DataType.raw:
    case DataType.file: {
      const ends = endsOf(message, links)
      // An empty view would keep the whole block alive.
      const data = message.data.length > 0 ? message.data : NO_BYTES
      return { type: 'file', cid, tsize, attrs, links, isUnixfs: true, data, ends, size: ends.at(-1) ?? data.length }
    }
    case DataType.directory:
      return { type: 'flat', cid, tsize, attrs, links }
    case DataType.shard:
      return { type: 'shard', cid, tsize, attrs, links, fanout: message.fanout, buckets: bucketsOf(message, links) }
    case DataType.symlink:
      return { type: 'symlink', cid, tsize, attrs, links, target: message.data.toString('latin1') }
    case DataType.metadata:
      return { type: 'metadata', cid, tsize, attrs, links, mimeType: decodeMimeType(message.data) }
    default:
      throw malformed(`it has the unknown UnixFS type ${message.type}`)
  }
}

function endsOf({ data, blockSizes, fileSize }: Data, links: readonly Link[]): number[] {
  if (blockSizes.length !== links.length) throw malformed('its block sizes do not match its links')
  let size = data.length
  const ends = blockSizes.map((blockSize) => {
    size += blockSize
    return size
  })
  if (size > MAX_FILE_BYTES) throw malformed('it is larger than the limit of 1 PiB')
  if (fileSize !== undefined && fileSize !== size) throw malformed('its size is not the sum of its parts')
  return ends
}
