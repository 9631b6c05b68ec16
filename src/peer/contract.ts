// What the peer's process and the process that started it ask of each other.
import type { PeerSettings } from '../config/settings.js'
import type { Cid } from '../ipld/cid.js'

export interface Startup {
  readonly settings: PeerSettings
  /** The repo's own key. Without it the peer is a guest: it has a new ID, opens no port and serves nothing. */
  readonly identity: Buffer | undefined
  readonly swarmKey: Buffer | undefined
  readonly knownPeersPath: string
}

export interface SignedName {
  /** The multihash of the name's key. */
  readonly name: Uint8Array
  readonly record: Buffer
}

/** What the peer tells the DHT of. */
export interface Announcement {
  readonly roots: readonly Cid[]
  /** Files and directories below them. */
  readonly entries: readonly Cid[]
  readonly records: readonly SignedName[]
}

export interface Connected {
  readonly id: string
  /** It ends in the ID. */
  readonly address: string
  readonly direction: 'inbound' | 'outbound'
}

/** A search that finds nothing fails with ENOENT, and one with nobody to ask with ENETUNREACH. */
export interface PeerMethods {
  start(startup: Startup): undefined
  /** Verified bytes. It goes on looking until it is cancelled. */
  getBlock(cid: Cid): Buffer
  getRecord(name: Uint8Array): Buffer
  /** Succeeds only if another peer has accepted the record. */
  putRecord(signed: SignedName): undefined
  announce(announcement: Announcement): undefined
  addresses(nothing: undefined): string[]
  connected(nothing: undefined): Connected[]
  /** Its resident memory, in bytes. */
  pulse(nothing: undefined): number
}

/** The blocks that other peers may have. */
export interface Offer {
  /** Undefined for each that is not on offer. */
  sizesOf(cids: readonly Cid[]): Promise<(number | undefined)[]>
  read(cids: readonly Cid[]): Promise<(Buffer | undefined)[]>
}

export interface HostMethods {
  sizesOf(cids: readonly Cid[]): (number | undefined)[]
  read(cids: readonly Cid[]): (Buffer | undefined)[]
  warn(message: string): undefined
  debug(message: string): undefined
}
