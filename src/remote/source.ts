import { type Cid, multihashOf } from '../ipld/cid.js'
import { matchesHash } from '../ipld/hash.js'
import { RemoteFailure } from './failure.js'
import type { Remote } from './health.js'

export type Scope = 'entity' | 'all'

/** Somewhere that blocks come from. */
export interface BlockSource extends Remote {
  /** False while a default source turns out not to be there. */
  readonly isAttached?: boolean
  /** Verified bytes. Calls `progress` while a long reply keeps coming. */
  getBlock(cid: Cid, signal: AbortSignal, progress: () => void): Promise<Buffer>
  /** An unverified CAR. Undefined if this source has none to offer. */
  getCar(cid: Cid, scope: Scope, signal: AbortSignal, progress: () => void): AsyncIterable<Buffer> | undefined
}

/** The limit that the IPNS specification sets. */
export const MAX_RECORD_BYTES = 10 * 1024
export const RECORD_TYPE = 'application/vnd.ipfs.ipns-record'

/** Somewhere that IPNS records come from. */
export interface RecordSource extends Remote {
  /** Unverified bytes. */
  getRecord(name: string, signal: AbortSignal): Promise<Buffer>
}

/** Somewhere that IPNS records go. */
export interface RecordSink extends Remote {
  putRecord(name: string, record: Buffer, signal: AbortSignal, progress: () => void): Promise<void>
}

/** The totals since the process started. */
export interface Traffic {
  readonly name: string
  readonly requests: number
  readonly failures: number
  readonly receivedBytes: number
  readonly sentBytes: number
}

/** The built-in peer. */
export interface PeerSource extends BlockSource, RecordSource, RecordSink {
  /** Whether it has, or may find, other peers. */
  readonly canAsk: boolean
  traffic(): Traffic[]
}

export async function verified(cid: Cid, bytes: Buffer): Promise<Buffer> {
  if (await matchesHash(multihashOf(cid), bytes)) return bytes
  throw new RemoteFailure('broken', 'it gave bytes that do not match the CID')
}
