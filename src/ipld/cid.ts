import { bases } from 'multiformats/basics'
import { CID } from 'multiformats/cid'
import { CidfsError } from '../errors.js'

/**
 * A CID's binary form, held as a string of one character a byte. It compares with `===`, keys a Map, and takes a
 * tenth of the memory of a CID object. It is not text: show it with `formatCid`.
 */
export type Cid = string & { readonly brand: 'Cid' }

export const Codec = { raw: 0x55, dagPb: 0x70, dagCbor: 0x71, dagJson: 0x0129 } as const
export const IDENTITY = 0x00
export const SHA2_256 = 0x12
export const MAX_DIGEST_BYTES = 128

/** What precedes a whole SHA-256 digest in its multihash, which is also a CID of version 0. */
export const SHA2_256_PREFIX = '\x12\x20'
const V0_BYTES = 34

export const cidVersionOf = (cid: Cid): 0 | 1 => (cid.charCodeAt(0) === SHA2_256 ? 0 : 1)

export const codecOf = (cid: Cid): number => (cidVersionOf(cid) === 0 ? Codec.dagPb : varintAt(cid, 1))

/** The multihash, one character a byte. Blocks are stored under it. */
export const multihashOf = (cid: Cid): string => (cidVersionOf(cid) === 0 ? cid : cid.slice(afterVarint(cid, 1)))

export function splitMultihash(multihash: string): { code: number; digest: string } {
  return { code: varintAt(multihash, 0), digest: multihash.slice(afterVarint(multihash, afterVarint(multihash, 0))) }
}

/** The block that an identity CID holds within itself, or undefined for any other CID. */
export function inlineBlockOf(cid: Cid): Buffer | undefined {
  if (cidVersionOf(cid) === 0 || cid.charCodeAt(afterVarint(cid, 1)) !== IDENTITY) return undefined
  return Buffer.from(splitMultihash(multihashOf(cid)).digest, 'latin1')
}

/** Only dag-pb has a version 0, so a raw block's CID is version 1 whatever is asked. */
export function sha256Cid(version: 0 | 1, codec: typeof Codec.raw | typeof Codec.dagPb, digest: string): Cid {
  if (codec === Codec.raw) return `\x01\x55${SHA2_256_PREFIX}${digest}` as Cid
  return (version === 0 ? SHA2_256_PREFIX + digest : `\x01\x70${SHA2_256_PREFIX}${digest}`) as Cid
}

/** The same block, named as plain bytes. */
export const asRaw = (cid: Cid): Cid => `\x01\x55${multihashOf(cid)}` as Cid

/** The length of the CID that starts at `start` and ends by `limit`, or 0 if there is no valid one. */
export function measureCid(bytes: Uint8Array, start: number, limit: number): number {
  if (bytes[start] === SHA2_256) return bytes[start + 1] === 32 && start + V0_BYTES <= limit ? V0_BYTES : 0
  if (bytes[start] !== 1) return 0
  let at = start + 1
  let value = 0
  // Three varints: the codec, the hash function and the digest's length.
  for (let field = 0; field < 3; field++) {
    value = 0
    for (let scale = 1; ; scale *= 128) {
      if (at >= limit || scale > 2 ** 42) return 0
      const byte = bytes[at++] as number
      if (byte === 0 && scale > 1) return 0
      value += (byte & 0x7f) * scale
      if (byte < 0x80) break
    }
  }
  return value <= MAX_DIGEST_BYTES && at + value <= limit ? at + value - start : 0
}

export function cidFromBytes(bytes: Buffer, start = 0, end = bytes.length): Cid {
  if (end === start || measureCid(bytes, start, end) !== end - start) {
    throw new CidfsError('EIO', `malformed CID, or a digest over ${MAX_DIGEST_BYTES} bytes`)
  }
  return bytes.toString('latin1', start, end) as Cid
}

const cidToBytes = (cid: Cid): Buffer => Buffer.from(cid, 'latin1')

/** From and to the CID objects that libraries use. */
export const fromCID = (cid: { readonly bytes: Uint8Array }): Cid => cidFromBytes(Buffer.from(cid.bytes))
export const toCID = (cid: Cid): CID => CID.decode(new Uint8Array(cidToBytes(cid)))

export const formatCid = (cid: Cid): string => toCID(cid).toString()

/** Longer than the longest CID in the widest base. Some bases decode in quadratic time. */
const MAX_CID_TEXT = 1400

/** Reads a CID in any multibase, or returns undefined. */
export function tryParseCid(text: string): Cid | undefined {
  if (text.length > MAX_CID_TEXT) return undefined
  const base = Object.values(bases).find(({ prefix }) => text.startsWith(prefix))
  if (base === undefined && !text.startsWith('Qm')) return undefined
  try {
    return fromCID(CID.parse(text, base?.decoder))
  } catch {
    return undefined
  }
}

export function parseCid(text: string): Cid {
  const cid = tryParseCid(text)
  if (cid === undefined) throw new CidfsError('ENOENT', `${JSON.stringify(text.slice(0, 200))} is not a valid CID`)
  return cid
}

function varintAt(text: string, start: number): number {
  let value = 0
  for (let at = start, scale = 1; ; at++, scale *= 128) {
    const byte = text.charCodeAt(at)
    value += (byte & 0x7f) * scale
    if (!(byte >= 0x80)) return value
  }
}

function afterVarint(text: string, start: number): number {
  let at = start
  while (text.charCodeAt(at) >= 0x80) at++
  return at + 1
}
