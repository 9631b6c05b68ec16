import { CidfsError } from '../../errors.js'
import { frameHeadSize } from '../../ipld/car-frame.js'
import { type Cid, Codec, codecOf, formatCid, inlineBlockOf, multihashOf } from '../../ipld/cid.js'
import { linksOf, mayHaveLinks } from '../../ipld/links.js'
import { pacer } from '../../ipld/scheduling.js'
import type { Location } from '../index/run-format.js'
import { OffsetSet } from '../offset-set.js'
import { isCachePack } from '../pack-format.js'
import type { Repo } from '../repo.js'

const MAX_UNSETTLED = 100_000

/** The blocks to keep in one pack. */
export interface Live {
  readonly offsets: OffsetSet
  bytes: number
}

const expandedKey = (cid: Cid, pack: number): string => `${pack} ${codecOf(cid)}`

interface WalkOptions {
  /** Pass through what was fetched, without keeping it. */
  readonly ownOnly?: boolean
  /** For trees that are of use though parts be lost: take a damaged block for a leaf. */
  readonly passesDamage?: boolean
  /** Asked before each block. The walk ends, and returns false, once it is true. */
  readonly shouldStop?: () => boolean
}

/** The durable blocks that a set of trees reach, one copy of each. More trees can be added at the cost of what is new. */
export class Marks {
  bytes = 0
  readonly #repo: Repo
  readonly #live = new Map<number, Live>()
  /** By location, which takes less memory than by CID, and by codec, since the same bytes have links in only some. */
  readonly #expanded = new Map<string, OffsetSet>()
  /** Blocks that had no durable copy, and may get one. Undefined once they are too many to follow. */
  #unsettled: Set<Cid> | undefined = new Set()
  #undo: (() => void)[] | undefined

  constructor(repo: Repo) {
    this.#repo = repo
  }

  liveIn(pack: number): Live {
    const live = this.#live.get(pack) ?? { offsets: new OffsetSet(), bytes: 0 }
    this.#live.set(pack, live)
    return live
  }

  /** Marks what has arrived below the trees since they were added. False if these marks cannot be used again. */
  async catchUp(): Promise<boolean> {
    const unsettled = this.#unsettled
    this.#unsettled = new Set()
    return unsettled !== undefined && this.add(unsettled)
  }

  /** Throws at a damaged block, since what lies below it is unknown. A sound one that is malformed leads nowhere. */
  async add(
    trees: Iterable<Cid>,
    { ownOnly = false, passesDamage = false, shouldStop }: WalkOptions = {},
  ): Promise<boolean> {
    const { index, blocks } = this.#repo
    const pace = pacer()
    const pending = [...trees]
    const inMemory = new Set<Cid>()
    for (let cid = pending.pop(); cid !== undefined; cid = pending.pop()) {
      const pause = pace()
      if (pause) await pause
      if (shouldStop?.()) return false
      if (inlineBlockOf(cid) === undefined) {
        const multihash = multihashOf(cid)
        const copies = index.copies(multihash)
        const copy = copies.length > 1 ? await this.#choose(multihash, copies) : copies[0]
        if (copy === undefined) {
          // It is not durable yet, or it belongs to a tree that is fetched on demand.
          const isPending = blocks.own.pending.has(multihash) || blocks.cached.pending.has(multihash)
          if (this.#unsettled && this.#unsettled.add(cid).size > MAX_UNSETTLED) this.#unsettled = undefined
          if (!isPending && index.find(multihash) === undefined) continue
          if (inMemory.size === inMemory.add(cid).size) continue
        } else {
          if (!ownOnly || !isCachePack(copy.pack)) this.#keep(cid, copy)
          if (mayHaveLinks(cid) && !this.#expand(cid, copy)) continue
        }
      }
      if (mayHaveLinks(cid)) for (const link of await this.#linksOf(cid, passesDamage)) pending.push(link)
    }
    return true
  }

  /** Adds what can be read of a tree, if all that is marked then takes no more than `limit`. */
  async tryAdd(tree: Cid, limit: number): Promise<boolean> {
    const undo: (() => void)[] = []
    const { bytes } = this
    const isOver = (): boolean => this.bytes > Math.max(limit, bytes)
    this.#undo = undo
    try {
      if ((await this.add([tree], { shouldStop: isOver, passesDamage: true })) && !isOver()) return true
    } finally {
      this.#undo = undefined
    }
    for (const step of undo) step()
    return false
  }

  /** A copy that is sound, and if it can be one that is marked already, or else not in the cache. */
  async #choose(multihash: string, copies: Location[]): Promise<Location | undefined> {
    const marked = copies.find(({ pack, offset }) => this.#live.get(pack)?.offsets.has(offset))
    if (marked !== undefined) return marked
    const { reader } = this.#repo
    copies.sort((a, b) => Number(isCachePack(a.pack)) - Number(isCachePack(b.pack)) || b.pack - a.pack)
    let readable: Location | undefined
    for (const copy of copies) {
      const bytes = await reader.read(copy)
      if (bytes === undefined || !(await reader.isSound(multihash, copy, bytes))) continue
      if (reader.hasSoundFrame(multihash, copy)) return copy
      readable ??= copy
    }
    return readable ?? copies[0]
  }

  #keep(cid: Cid, { pack, offset, length }: Location): void {
    const live = this.liveIn(pack)
    if (!live.offsets.add(offset)) return
    const bytes = frameHeadSize(cid, length) + length
    live.bytes += bytes
    this.bytes += bytes
    this.#undo?.push(() => {
      live.offsets.delete(offset)
      live.bytes -= bytes
      this.bytes -= bytes
    })
  }

  /** False if its links have been followed already. */
  #expand(cid: Cid, { pack, offset }: Location): boolean {
    const key = expandedKey(cid, pack)
    const offsets = this.#expanded.get(key) ?? new OffsetSet()
    this.#expanded.set(key, offsets)
    if (!offsets.add(offset)) return false
    this.#undo?.push(() => offsets.delete(offset))
    return true
  }

  async #linksOf(cid: Cid, passesDamage: boolean): Promise<Cid[]> {
    const { blocks, index, log } = this.#repo
    let block: Buffer | undefined
    try {
      block = await blocks.tryGet(cid, true)
    } catch (error) {
      // A disk that fails to read says nothing about the tree.
      if (!passesDamage || !(error instanceof CidfsError) || error.cause !== undefined) throw error
      log.warn(error.message)
      return []
    }
    if (block === undefined) {
      const others = index.copies(multihashOf(cid))
      if (others.length === 0) throw new CidfsError('EIO', `block ${formatCid(cid)} vanished`)
      // The index took it for another block, whose links are still to be followed.
      for (const { pack, offset } of others) this.#expanded.get(expandedKey(cid, pack))?.delete(offset)
      return []
    }
    // A codec that fails to load must not pass for a block that is malformed.
    if (codecOf(cid) !== Codec.dagPb) await Promise.all([import('@ipld/dag-cbor'), import('@ipld/dag-json')])
    return linksOf(cid, block).catch(() => [])
  }
}
