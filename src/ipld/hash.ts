import { hash } from 'node:crypto'
import { CidfsError } from '../errors.js'
import {
  type Cid,
  formatCid,
  IDENTITY,
  MAX_DIGEST_BYTES,
  multihashOf,
  SHA2_256,
  SHA2_256_PREFIX,
  splitMultihash,
} from './cid.js'
import { sha256, sha256Now } from './sha256.js'

/** A shorter digest is too easy to forge. Kubo has the same floor. */
const MIN_DIGEST_BYTES = 20

type Hasher = (bytes: Buffer, length: number) => Uint8Array | Promise<Uint8Array>

const builtIn =
  (algorithm: string): Hasher =>
  (bytes) =>
    hash(algorithm, bytes, 'buffer')

const HASHERS = new Map<number, Hasher>([
  [0x11, builtIn('sha1')],
  [0x13, builtIn('sha512')],
  [0x14, builtIn('sha3-512')],
  [0x15, builtIn('sha3-384')],
  [0x16, builtIn('sha3-256')],
  [0x17, builtIn('sha3-224')],
  [0x19, async (bytes, dkLen) => (await import('@noble/hashes/sha3.js')).shake256(bytes, { dkLen })],
  [0x1b, async (bytes) => (await import('@noble/hashes/sha3.js')).keccak_256(bytes)],
  [0x1d, async (bytes) => (await import('@noble/hashes/sha3.js')).keccak_512(bytes)],
  [0x1e, async (bytes, dkLen) => (await import('@noble/hashes/blake3.js')).blake3(bytes, { dkLen })],
  [0x20, builtIn('sha384')],
  [0x56, (bytes) => hash('sha256', hash('sha256', bytes, 'buffer'), 'buffer')],
])
// BLAKE2 has one code for each digest length.
for (let dkLen = MIN_DIGEST_BYTES; dkLen <= 64; dkLen++) {
  const blake2 = (): Promise<typeof import('@noble/hashes/blake2.js')> => import('@noble/hashes/blake2.js')
  HASHERS.set(0xb200 + dkLen, async (bytes) => (await blake2()).blake2b(bytes, { dkLen }))
  if (dkLen <= 32) HASHERS.set(0xb240 + dkLen, async (bytes) => (await blake2()).blake2s(bytes, { dkLen }))
}

export function canVerify(multihash: string): boolean {
  const { code, digest } = splitMultihash(multihash)
  return code === IDENTITY || (digest.length >= MIN_DIGEST_BYTES && (code === SHA2_256 || HASHERS.has(code)))
}

/** True only for a whole SHA-256 digest, the one kind that is checked without waiting. */
export const matchesHashNow = (multihash: string, bytes: Buffer): boolean =>
  multihash.startsWith(SHA2_256_PREFIX) && multihash.endsWith(sha256Now(bytes))

/** False too when the hash function is one that we cannot compute. */
export async function matchesHash(multihash: string, bytes: Buffer): Promise<boolean> {
  const { code, digest } = splitMultihash(multihash)
  if (code === IDENTITY) return bytes.toString('latin1') === digest
  return (await digestOf(code, digest.length, bytes)) === digest
}

/** A digest cut to `length`, one character a byte. Undefined for an unknown function, or a length that it cannot give. */
export async function digestOf(code: number, length: number, bytes: Buffer): Promise<string | undefined> {
  if (length < MIN_DIGEST_BYTES || length > MAX_DIGEST_BYTES) return undefined
  const whole = await (code === SHA2_256 ? sha256(bytes) : HASHERS.get(code)?.(bytes, length))
  if (whole === undefined || whole.length < length) return undefined
  return (typeof whole === 'string' ? whole : Buffer.from(whole).toString('latin1')).slice(0, length)
}

/** Every block from outside passes through here before it is stored. */
export async function verifyBlock(cid: Cid, bytes: Buffer): Promise<void> {
  const multihash = multihashOf(cid)
  if (await matchesHash(multihash, bytes)) return
  const fault = canVerify(multihash) ? 'does not match its hash' : 'uses an unsupported hash function or a short digest'
  throw new CidfsError('EIO', `block ${formatCid(cid)} ${fault}`)
}
