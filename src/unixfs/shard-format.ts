// How a HAMT shard is laid out. Where the specification and Kubo differ, this follows Kubo.
import { murmur364 } from '@multiformats/murmur3'
import type { Link } from '../ipld/dag-pb.js'
import { malformed } from '../ipld/protobuf.js'
import { encodeData } from './attrs.js'
import type { Data } from './data.js'
import { compareNames, type Name, nameToBytes } from './name.js'

const MURMUR3_X64_64 = 0x22
const HASH_BITS = 64

export const hashName = (name: Name): Uint8Array => murmur364.encode(nameToBytes(name)) as Uint8Array

/** How many levels of shards a hash can address. */
export const maxDepth = (fanout: number): number => Math.floor(HASH_BITS / Math.log2(fanout))

export function bucketAt(hash: Uint8Array, depth: number, fanout: number): number {
  const bits = 31 - Math.clz32(fanout)
  const start = depth * bits
  const byte = start >> 3
  const window = ((hash[byte] ?? 0) << 16) | ((hash[byte + 1] ?? 0) << 8) | (hash[byte + 2] ?? 0)
  return (window >> (24 - (start & 7) - bits)) & (fanout - 1)
}

export const prefixWidth = (fanout: number): number => (fanout <= 16 ? 1 : fanout <= 256 ? 2 : 3)

export const prefixOf = (bucket: number, fanout: number): string =>
  bucket.toString(16).toUpperCase().padStart(prefixWidth(fanout), '0')

/** Checks a shard, sorts its links in place, and returns their buckets. */
export function bucketsOf({ hashType, fanout, data: bitfield }: Data, links: Link[]): number[] {
  if (hashType !== MURMUR3_X64_64) throw malformed(`its shard has the unknown hash type ${hashType}`)
  if (fanout < 8 || fanout > 1024 || (fanout & (fanout - 1)) !== 0) throw malformed(`its shard has fanout ${fanout}`)
  if (bitfield.length > fanout / 8) throw malformed('the bitfield of its shard is too long')
  const buckets: number[] = []
  for (let index = 0; index < bitfield.length; index++) {
    const byte = bitfield[bitfield.length - 1 - index] as number
    for (let bit = 0; byte >> bit !== 0; bit++) if ((byte >> bit) & 1) buckets.push(index * 8 + bit)
  }
  links.sort((a, b) => compareNames(a.name, b.name))
  const width = prefixWidth(fanout)
  const agrees = ({ name }: Link, index: number): boolean =>
    name.length >= width && Number.parseInt(name.slice(0, width), 16) === buckets[index]
  if (buckets.length !== links.length || !links.every(agrees)) {
    throw malformed('the bitfield of its shard does not match its links')
  }
  return buckets
}

/** A shard's Data fields, attributes aside. `buckets` is ascending. */
export function encodeShardData(buckets: readonly number[], fanout: number): string {
  // One big-endian integer with no leading zero byte.
  const bitfield = new Uint8Array(((buckets.at(-1) ?? -1) >> 3) + 1)
  for (const bucket of buckets) {
    const index = bitfield.length - 1 - (bucket >> 3)
    bitfield[index] = (bitfield[index] as number) | (1 << (bucket & 7))
  }
  return encodeData({ type: 'HAMT_SHARD', data: bitfield, hashType: MURMUR3_X64_64, fanout })
}
