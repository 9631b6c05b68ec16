// The libraries take over 100 ms to load, so they load on first use.
import { CidfsError, messageOf } from '../errors.js'
import { MAX_RECORD_BYTES } from '../remote/source.js'
import { type KeyName, multihashOfName } from './name.js'

const NS_PER_MS = 1_000_000n

/** A record whose signature has been checked. */
export interface IpnsRecord {
  readonly bytes: Buffer
  readonly value: string
  readonly sequence: bigint
  /** Milliseconds since the epoch. */
  readonly expiresAt: number
  readonly ttlMs: number
}

export interface Terms {
  readonly lifetimeMs: number
  readonly ttlMs: number
}

/** Throws EIO unless the record is well formed, signed by the name's key and still valid. */
export async function verifyRecord(name: KeyName, bytes: Buffer): Promise<IpnsRecord> {
  const { ipnsValidator } = await import('ipns/validator')
  try {
    await ipnsValidator(Buffer.concat([Buffer.from('/ipns/'), multihashOfName(name)]), bytes)
    return await decodeRecord(bytes)
  } catch (error) {
    throw new CidfsError('EIO', `its record is invalid: ${messageOf(error)}`)
  }
}

/** For bytes that were verified, or signed, before. */
export async function decodeRecord(bytes: Buffer): Promise<IpnsRecord> {
  const { value, sequence, validity, ttl = 0n } = (await import('ipns')).unmarshalIPNSRecord(bytes)
  const expiresAt = Date.parse(validity)
  if (typeof sequence !== 'bigint' || Number.isNaN(expiresAt)) throw new CidfsError('EIO', 'a field is malformed')
  return { bytes, value, sequence, expiresAt, ttlMs: Math.max(0, Number(ttl / NS_PER_MS)) }
}

export async function signRecord(key: Buffer, value: string, sequence: bigint, terms: Terms): Promise<IpnsRecord> {
  const [ipns, { privateKeyFromProtobuf }] = await Promise.all([import('ipns'), import('@libp2p/crypto/keys')])
  const options = { ttlNs: BigInt(Math.round(terms.ttlMs)) * NS_PER_MS, v1Compatible: true } as const
  const lifetime = Math.ceil(terms.lifetimeMs)
  const record = await ipns.createIPNSRecord(privateKeyFromProtobuf(key), value, sequence, lifetime, options)
  const bytes = Buffer.from(ipns.marshalIPNSRecord(record))
  if (bytes.length > MAX_RECORD_BYTES) throw new CidfsError('ENAMETOOLONG', 'the record would be over 10 KiB')
  return decodeRecord(bytes)
}

/** The higher sequence wins, then the later expiry. */
export const isNewer = (a: IpnsRecord, b: IpnsRecord | undefined): boolean =>
  b === undefined || a.sequence > b.sequence || (a.sequence === b.sequence && a.expiresAt > b.expiresAt)
