// A key is held as Kubo exports it: a protobuf of its type and its bytes.
import { createPrivateKey, generateKeyPairSync, type KeyObject } from 'node:crypto'
import { CidfsError } from '../errors.js'
import { bytesField, Reader, tag, varintField, Wire } from '../ipld/protobuf.js'
import { type KeyName, keyNameOf } from './name.js'

export const KEY_TYPES = ['ed25519', 'rsa', 'secp256k1'] as const
export type KeyType = (typeof KEY_TYPES)[number]

const TYPE = tag(1, Wire.varint)
const DATA = tag(2, Wire.bytes)
const CODES = { rsa: 0, ed25519: 1, secp256k1: 2 } as const
const ED25519_BYTES = 32
const RSA_BITS = { min: 2048, max: 8192 }
/** The DER around a secp256k1 scalar that makes it an ECPrivateKey. */
const SEC1 = { head: Buffer.from('302e0201010420', 'hex'), tail: Buffer.from('a00706052b8104000a', 'hex') }

const encode = (type: KeyType, data: Buffer): string =>
  varintField(TYPE, CODES[type]) + bytesField(DATA, data.toString('latin1'))

function decode(key: Buffer): { type: KeyType; data: Buffer } {
  const reader = new Reader(key)
  const code = reader.varint() === TYPE ? reader.varint() : undefined
  const type = KEY_TYPES.find((candidate) => CODES[candidate] === code)
  if (type === undefined || reader.varint() !== DATA) throw new CidfsError('EINVAL', 'it is not a key of a known type')
  return { type, data: reader.bytes() }
}

export const keyTypeOf = (key: Buffer): KeyType => decode(key).type

export async function nameOfKey(key: Buffer): Promise<KeyName> {
  const { type, data } = decode(key)
  // The usual type holds its public half, so that listing ipns/ need not load the library.
  if (type === 'ed25519' && data.length === 2 * ED25519_BYTES) {
    const publicKey = encode(type, data.subarray(ED25519_BYTES))
    return keyNameOf(`\0${String.fromCharCode(publicKey.length)}${publicKey}`)
  }
  const { privateKeyFromProtobuf } = await import('@libp2p/crypto/keys')
  return keyNameOf(Buffer.from(privateKeyFromProtobuf(key).publicKey.toMultihash().bytes).toString('latin1'))
}

export function generateKey(type: KeyType): Buffer {
  if (type === 'rsa') return fromKeyObject(generateKeyPairSync('rsa', { modulusLength: RSA_BITS.min }).privateKey)
  if (type === 'ed25519') return fromKeyObject(generateKeyPairSync('ed25519').privateKey)
  return fromKeyObject(generateKeyPairSync('ec', { namedCurve: 'secp256k1' }).privateKey)
}

/** Reads either of Kubo's export formats. No message quotes the bytes. */
export function parseKey(bytes: Buffer): Buffer {
  let key: KeyObject
  try {
    const pem = [bytes.toString(), bytes.toString('utf16le')].find((text) => text.includes('-----BEGIN '))
    key = pem === undefined ? toKeyObject(bytes) : createPrivateKey(pem.slice(pem.indexOf('-----BEGIN ')))
  } catch {
    throw new CidfsError('EINVAL', 'it is not an unencrypted private key as `ipfs key export` writes them')
  }
  return fromKeyObject(key)
}

export const keyToPem = (key: Buffer): string => toKeyObject(key).export({ type: 'pkcs8', format: 'pem' }).toString()

function toKeyObject(key: Buffer): KeyObject {
  const { type, data } = decode(key)
  if (type === 'rsa') return createPrivateKey({ key: data, format: 'der', type: 'pkcs1' })
  if (type === 'secp256k1') {
    return createPrivateKey({ key: Buffer.concat([SEC1.head, data, SEC1.tail]), format: 'der', type: 'sec1' })
  }
  const [d, x] = [0, ED25519_BYTES].map((at) => data.toString('base64url', at, at + ED25519_BYTES))
  const object = createPrivateKey({ key: { kty: 'OKP', crv: 'Ed25519', d, x }, format: 'jwk' })
  // A changed byte would otherwise give a working key with another name.
  if (object.export({ format: 'jwk' }).x !== x) throw new CidfsError('EINVAL', 'its two halves do not match')
  return object
}

function fromKeyObject(key: KeyObject): Buffer {
  const { asymmetricKeyType: type, asymmetricKeyDetails: { modulusLength: bits = 0, namedCurve } = {} } = key
  const held = (kind: KeyType, ...parts: Buffer[]): Buffer => Buffer.from(encode(kind, Buffer.concat(parts)), 'latin1')
  if (type === 'rsa' && bits >= RSA_BITS.min && bits <= RSA_BITS.max) {
    return held(type, key.export({ type: 'pkcs1', format: 'der' }))
  }
  const part = (name: 'd' | 'x'): Buffer => Buffer.from(key.export({ format: 'jwk' })[name] as string, 'base64url')
  if (type === 'ed25519') return held(type, part('d'), part('x'))
  if (namedCurve === 'secp256k1') return held(namedCurve, part('d'))
  throw new CidfsError('EINVAL', 'a key must be Ed25519, secp256k1, or RSA of 2048 to 8192 bits')
}
