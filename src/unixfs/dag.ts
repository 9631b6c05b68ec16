import { LRUCache } from 'lru-cache'
import { CidfsError, messageOf } from '../errors.js'
import { type Cid, Codec, formatCid, sha256Cid } from '../repo/cid.js'
import { encodeDagPb, type Link, type Ref } from '../repo/dag-pb.js'
import { sha256 } from '../repo/hash.js'
import type { BlockStore } from '../repo/store.js'
import { type Block, decodeBlock, tsizeOf } from './block.js'

const MiB = 1024 * 1024
const STRUCTURE_CACHE_BYTES = 48 * MiB
const DATA_CACHE_BYTES = 32 * MiB
/** What a decoded block and a decoded link take on the heap, roughly. */
const BLOCK_WEIGHT = 640
const LINK_WEIGHT = 240
/** Small buffers are slices of a larger one, which they keep alive. */
const MIN_DATA_WEIGHT = 8192

interface Caches {
  readonly structure: LRUCache<Cid, Block>
  /** Apart, so that reading a large file does not push out the directories. */
  readonly data: LRUCache<Cid, Block>
}

/** Decoded blocks over a store, with caches bounded in bytes. */
export class Dag {
  readonly store: BlockStore
  readonly signal: AbortSignal | undefined
  readonly #caches: Caches
  readonly #loading = new Map<Cid, Promise<Block>>()

  constructor(store: BlockStore, signal?: AbortSignal, caches?: Caches) {
    this.store = store
    this.signal = signal
    this.#caches = caches ?? {
      structure: new LRUCache({ maxSize: STRUCTURE_CACHE_BYTES }),
      data: new LRUCache({ maxSize: DATA_CACHE_BYTES }),
    }
  }

  /** A view for one request. It shares the caches, and all its reads fail once the signal aborts. */
  withSignal(signal: AbortSignal): Dag {
    return new Dag(this.store, signal, this.#caches)
  }

  cached(cid: Cid): Block | undefined {
    return this.#caches.structure.get(cid) ?? this.#caches.data.get(cid)
  }

  /** A malformed block is EIO. */
  async load(cid: Cid): Promise<Block> {
    this.signal?.throwIfAborted()
    const known = this.cached(cid) ?? this.#loading.get(cid)
    if (known !== undefined) return known
    const loading = this.store.get(cid, this.signal).then((bytes) => this.#decode(cid, bytes))
    this.#loading.set(cid, loading)
    try {
      return await loading
    } finally {
      this.#loading.delete(cid)
    }
  }

  /** Takes the buffer over. */
  async putRaw(bytes: Buffer): Promise<Ref> {
    const cid = sha256Cid(1, Codec.raw, await sha256(bytes))
    await this.store.put(cid, bytes)
    return { cid, tsize: bytes.length }
  }

  /** Stores a dag-pb block. The parts of its Data field are copied before the first await. */
  async putNode(version: 0 | 1, links: readonly Link[], ...data: readonly (string | Buffer)[]): Promise<Ref> {
    const bytes = encodeDagPb(links, ...data)
    const cid = sha256Cid(version, Codec.dagPb, await sha256(bytes))
    await this.store.put(cid, bytes)
    return { cid, tsize: tsizeOf(bytes.length, links) }
  }

  /** Caches a block that was just stored, in place of the version that it supersedes. */
  remember(block: Block, superseded?: Cid): void {
    if (superseded !== undefined) this.#caches.structure.delete(superseded)
    this.#cache(block, 0)
  }

  /** After a collection, so that a removed block does not seem to be here. */
  clearCaches(): void {
    this.#caches.structure.clear()
    this.#caches.data.clear()
  }

  #decode(cid: Cid, bytes: Buffer): Block {
    try {
      return this.#cache(decodeBlock(cid, bytes), bytes.length)
    } catch (cause) {
      throw malformedNode(cid, messageOf(cause))
    }
  }

  #cache(block: Block, length: number): Block {
    const size = BLOCK_WEIGHT + block.links.length * LINK_WEIGHT + length
    if (block.type === 'file' && block.data.length > 0) {
      this.#caches.data.set(block.cid, block, { size: Math.max(size, MIN_DATA_WEIGHT) })
    } else this.#caches.structure.set(block.cid, block, { size })
    return block
  }
}

export const malformedNode = (cid: Cid, reason: string): CidfsError =>
  new CidfsError('EIO', `node ${formatCid(cid)} is malformed: ${reason}`)
