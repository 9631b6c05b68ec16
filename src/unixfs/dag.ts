import { LRUCache } from 'lru-cache'
import { CidfsError, messageOf } from '../errors.js'
import { type Cid, Codec, formatCid, sha256Cid } from '../ipld/cid.js'
import { encodeDagPb, type Link, type Ref } from '../ipld/dag-pb.js'
import { Lender } from '../ipld/loan.js'
import { sha256 } from '../ipld/sha256.js'
import type { BlockStore } from '../ipld/store.js'
import { type Block, decodeBlock, tsizeOf } from './block.js'

const MiB = 1024 * 1024
const STRUCTURE_CACHE_BYTES = 48 * MiB
const DATA_CACHE_BYTES = 32 * MiB
/** What a decoded block and a decoded link take on the heap, roughly. */
const BLOCK_WEIGHT = 640
const LINK_WEIGHT = 240
/** Small buffers are slices of a larger one, which they keep alive. */
const MIN_DATA_WEIGHT = 8192
const MIN_CACHED_BYTES = 16 * 1024

/** Roughly, and without its data. */
export const heapBytesOf = (block: Block): number => BLOCK_WEIGHT + block.links.length * LINK_WEIGHT

interface Caches {
  readonly structure: LRUCache<Cid, Block>
  /** Apart, so that reading a large file does not push out the directories. */
  readonly data: LRUCache<Cid, Block>
  readonly lender: Lender
}

/** Decoded blocks over a store, with caches bounded in bytes. */
export class Dag {
  readonly store: BlockStore
  readonly signal: AbortSignal | undefined
  readonly lender: Lender
  /** How often a block was found in memory, and how often it was not. */
  hits = 0
  misses = 0
  readonly #caches: Caches
  #preferred: Pick<ReadonlyMap<Cid, Block>, 'get'> | undefined
  readonly #loading = new Map<Cid, Promise<Block>>()

  constructor(store: BlockStore, signal?: AbortSignal, caches?: Caches) {
    this.store = store
    this.signal = signal
    this.#caches = caches ?? {
      structure: new LRUCache({ maxSize: STRUCTURE_CACHE_BYTES }),
      data: new LRUCache({ maxSize: DATA_CACHE_BYTES }),
      lender: new Lender(),
    }
    this.lender = this.#caches.lender
  }

  /** A view for one request. It shares the caches, and all its reads fail once the signal aborts. */
  withSignal(signal: AbortSignal): Dag {
    return new Dag(this.store, signal, this.#caches)
  }

  /** A view of another store that holds the same blocks, or some of them. It shares the caches. */
  over(store: BlockStore): Dag {
    return new Dag(store, this.signal, this.#caches)
  }

  /** A view that also has some blocks which its maker keeps. It shares the caches. */
  preferring(blocks: Pick<ReadonlyMap<Cid, Block>, 'get'>): Dag {
    const view = this.over(this.store)
    view.#preferred = blocks
    return view
  }

  cached(cid: Cid): Block | undefined {
    return this.#caches.structure.get(cid) ?? this.#caches.data.get(cid) ?? this.#preferred?.get(cid)
  }

  /**
   * The block, if it can be had without waiting. A small node is not cached: it is cheap to read again, and whoever
   * asked holds on to what it needs. A malformed block is EIO.
   */
  loadNow(cid: Cid): Block | undefined {
    this.signal?.throwIfAborted()
    const known = this.cached(cid)
    if (known) this.hits++
    else this.misses++
    const bytes = known ? undefined : this.store.getNow?.(cid)
    if (bytes === undefined) return known
    const block = decode(cid, bytes)
    const isSmall = block.type === 'symlink' || (block.type === 'file' && block.links.length <= 1)
    return isSmall && bytes.length < MIN_CACHED_BYTES ? block : this.#cache(block, bytes.length)
  }

  async load(cid: Cid): Promise<Block> {
    const known = this.loadNow(cid) ?? this.#loading.get(cid)
    if (known !== undefined) return known
    const loading = this.store.get(cid, this.signal).then((bytes) => this.#cache(decode(cid, bytes), bytes.length))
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

  #cache(block: Block, length: number): Block {
    const size = heapBytesOf(block) + length
    if (block.type === 'file' && block.data.length > 0) {
      this.#caches.data.set(block.cid, block, { size: Math.max(size, MIN_DATA_WEIGHT) })
    } else this.#caches.structure.set(block.cid, block, { size })
    return block
  }
}

function decode(cid: Cid, bytes: Buffer): Block {
  try {
    return decodeBlock(cid, bytes)
  } catch (cause) {
    throw malformedNode(cid, messageOf(cause))
  }
}

export const malformedNode = (cid: Cid, reason: string): CidfsError =>
  new CidfsError('EIO', `node ${formatCid(cid)} is malformed: ${reason}`)
