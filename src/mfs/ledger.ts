// What a disk remembers of a node and its CID must not: its inode number, and the times that change by themselves.
// They are kept in a tree of directories of their own, beside the writable tree and with its shape. A node that has no
// entry there, as in a tree that was grafted, takes its number from its directory's and its name.
import { hash } from 'node:crypto'
import { PROFILES } from '../config/settings.js'
import { CidfsError, errnoOf } from '../errors.js'
import { type Cid, inlineBlockOf } from '../ipld/cid.js'
import type { Ref } from '../ipld/dag-pb.js'
import { NO_ATTRS, type Time } from '../unixfs/attrs.js'
import type { Block } from '../unixfs/block.js'
import type { Dag } from '../unixfs/dag.js'
import { findEntryNow } from '../unixfs/directory.js'
import { putDirectory } from '../unixfs/directory-writer.js'
import type { Name } from '../unixfs/name.js'
import type { StoredDirectory } from '../unixfs/node.js'
import type { DirNode } from './directory.js'
import { ENTRY_BYTES } from './load.js'
import type { Node } from './node.js'

export interface Times {
  readonly ctime: Time
  /** Undefined for one that is the same as mtime. */
  readonly atime?: Time | undefined
  /** Only under `minimal`. */
  readonly mtime?: Time | undefined
  readonly btime?: Time | undefined
}

export interface LedgerEntry {
  readonly ino: number
  readonly times?: Times | undefined
  /** For a file with several names: how many tables of hard links the tree had lost by then. */
  readonly linkedAt?: number | undefined
  /** A directory's own ledger. */
  readonly cid?: Cid | undefined
}

/** That of a tree's root, which its journal keeps. */
export interface LedgerRoot extends LedgerEntry {
  readonly lostTables?: number | undefined
}

/** Its blocks are small enough to be read without waiting. */
const PROFILE = { ...PROFILES['unixfs-v1-2025'], shardThreshold: 32 * 1024 }
const KEY_CHARACTERS = 16
/** After a name's key, for the link to that directory's own ledger. */
const BELOW = '/'
const INO_BYTES = 8
const TIMES = ['ctime', 'atime', 'mtime', 'btime'] as const
const TIME_BYTES = 12
const COUNT_BYTES = 4
/** The most that an entry takes in a block. */
const LINK_BYTES = 100
const RAW_IDENTITY = '\x01\x55\x00'

const keyOf = (name: Name): Name => hash('sha256', name, 'base64url').slice(0, KEY_CHARACTERS)

/** The number, a byte with two bits for each time (absent, present, or the same as ctime), the times, and `linkedAt`. */
function encode({ ino, times, group, tree }: Node): Ref {
  const bytes = Buffer.allocUnsafe(INO_BYTES + 1 + TIMES.length * TIME_BYTES + COUNT_BYTES)
  let at = bytes.writeDoubleBE(ino) + 1
  let flags = 0
  for (const [index, field] of TIMES.entries()) {
    const time = times?.[field]
    if (times === undefined || time === undefined) continue
    const isSame = index > 0 && time.secs === times.ctime.secs && time.nsecs === times.ctime.nsecs
    flags |= (isSame ? 2 : 1) << (2 * index)
    if (!isSame) at = bytes.writeUInt32BE(time.nsecs, bytes.writeDoubleBE(time.secs, at))
  }
  bytes[INO_BYTES] = flags
  if (group && group.names.size > 1) at = bytes.writeUInt32BE(tree.hardLinks.lostTables, at)
  return { cid: (RAW_IDENTITY + String.fromCharCode(at) + bytes.toString('latin1', 0, at)) as Cid, tsize: 0 }
}

function decode(bytes: Buffer): LedgerEntry {
  const times: { -readonly [field in keyof Times]?: Times[field] } = {}
  let at = INO_BYTES + 1
  for (const [index, field] of TIMES.entries()) {
    const flag = ((bytes[INO_BYTES] as number) >> (2 * index)) & 3
    if (flag === 2) times[field] = times.ctime
    if (flag !== 1) continue
    times[field] = { secs: bytes.readDoubleBE(at), nsecs: bytes.readUInt32BE(at + 8) }
    at += TIME_BYTES
  }
  const linkedAt = at + COUNT_BYTES <= bytes.length ? bytes.readUInt32BE(at) : undefined
  return { ino: bytes.readDoubleBE(0), times: times.ctime && (times as Times), linkedAt }
}

/** A block that is gone or damaged. A disk that fails to read is another matter. */
const isLost = (error: unknown): boolean =>
  error instanceof CidfsError && error.code === 'EIO' && error.cause === undefined

/** The ledger of one directory. Nothing depends on it but numbers and times, so what cannot be read is done without. */
export class Ledger {
  cid: Cid | undefined
  /** Names whose entry is out of date. Each has been removed, or its node has `isLedgerStale`. */
  readonly changed = new Set<Name>()
  readonly #dag: Dag

  /** `dag` must not fetch. */
  constructor(dag: Dag) {
    this.#dag = dag
  }

  clear(): void {
    this.cid = undefined
    this.changed.clear()
  }

  /** What one more changed name adds to storing it, if all its entries take no more than `bytes`. */
  costOfChange(bytes: number): number {
    const { size } = this.changed
    if (this.cid === undefined) return LINK_BYTES
    if (bytes <= PROFILE.shardThreshold) return size === 0 ? bytes : 0
    if (size === 0) return 2 * PROFILE.shardThreshold
    return size < PROFILE.shardFanout
      ? Math.min(PROFILE.shardThreshold, (2 * bytes) / PROFILE.shardFanout)
      : ENTRY_BYTES
  }

  /** `unread` is a block that has to be loaded first. */
  findNow(name: Name, isDirectory: boolean): { entry?: LedgerEntry | undefined; unread?: Cid | undefined } {
    if (this.cid === undefined) return {}
    let unread: Cid | undefined
    const blockOf = (cid: Cid): Block | undefined => {
      const block = this.#dag.loadNow(cid)
      if (block === undefined) unread = cid
      return block
    }
    const block = blockOf(this.cid) as StoredDirectory | undefined
    const key = keyOf(name)
    const record = block && findEntryNow(block, key, blockOf)
    const cid = block && record && isDirectory ? findEntryNow(block, key + BELOW, blockOf)?.cid : undefined
    return { entry: record && { ...decode(inlineBlockOf(record.cid) as Buffer), cid }, unread }
  }

  async find(name: Name, isDirectory: boolean): Promise<LedgerEntry | undefined> {
    for (;;) {
      const { entry, unread } = this.findNow(name, isDirectory)
      if (unread === undefined) return entry
      try {
        await this.#dag.load(unread)
      } catch (error) {
        if (isLost(error)) return entry
        throw error
      }
    }
  }

  /** Only while the tree is frozen. Adds to `stored` the nodes whose entries it wrote. */
  async save(directory: DirNode, stored: Set<Node>): Promise<void> {
    if (this.changed.size === 0) return
    const { pace } = directory.tree
    // Always an await before descending, since trees can be deeper than the call stack.
    await pace()
    const changes = new Map<Name, Ref | undefined>()
    for (const name of this.changed) {
      const child = directory.children.get(name)
      const below = child?.storedType === 'directory' ? (child as DirNode).ledger : undefined
      await (below ? below.save(child as DirNode, stored) : pace())
      const key = keyOf(name)
      changes.set(key, child && encode(child))
      if (this.cid || below?.cid) changes.set(key + BELOW, below?.cid && { cid: below.cid, tsize: 0 })
    }
    this.cid = await this.#put(changes)
    for (const name of this.changed) if (directory.children.has(name)) stored.add(directory.children.get(name) as Node)
    this.changed.clear()
  }

  async #put(changes: Map<Name, Ref | undefined>): Promise<Cid | undefined> {
    const dag = this.#dag
    try {
      const base = this.cid && ((await dag.load(this.cid)) as StoredDirectory)
      const saved = await putDirectory(dag, PROFILE, base, changes, NO_ATTRS)
      return saved.links.length > 0 ? saved.cid : undefined
    } catch (error) {
      // Two keys with one hash.
      if (errnoOf(error) === 'EOVERFLOW') return undefined
      if (!isLost(error) || this.cid === undefined) throw error
      this.cid = undefined
      return this.#put(changes)
    }
  }
}
