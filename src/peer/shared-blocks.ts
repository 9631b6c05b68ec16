import { type Log, messageOf } from '../errors.js'
import { type Cid, Codec, codecOf, inlineBlockOf, multihashOf } from '../ipld/cid.js'
import { decodeDagPb } from '../ipld/dag-pb.js'
import { linksOf, mayHaveLinks } from '../ipld/links.js'
import { pacer } from '../ipld/scheduling.js'
import type { Offer } from './contract.js'

/** Announcing one takes seconds in the public DHT. A reader who has found a root asks its peer for the rest. */
const MAX_ENTRIES = 1024
/** How long a peer's question waits for a walk that may change the answer. */
const WALK_WAIT_MS = 1000

interface LocalStore {
  localSize(cid: Cid): number | undefined
  tryGet(cid: Cid): Promise<Buffer | undefined>
}

/**
 * The blocks that lie below the shared roots. Links to each block are counted, so that a root which moves costs only
 * what changed. Nothing is ever fetched for another peer.
 */
export class SharedBlocks implements Offer {
  readonly #store: LocalStore
  readonly #log: Log
  /** By codec, since the same bytes have links under one and none under another. Then by multihash. */
  #counts = new Map<number, Map<string, number>>()
  /** Counted, but not on this machine, so that their links are not. */
  readonly #unread = new Map<string, Cid>()
  #roots = new Set<Cid>()
  #walking: Promise<unknown> | undefined
  #isClosed = false

  constructor(store: LocalStore, log: Log) {
    this.#store = store
    this.#log = log
  }

  /** Call it once at a time. Returns whether the offer may have changed. */
  async update(roots: readonly Cid[]): Promise<boolean> {
    const walking = this.#update(new Set(roots))
    this.#walking = walking.catch(() => {})
    return walking.finally(() => {
      this.#walking = undefined
    })
  }

  async sizesOf(cids: readonly Cid[]): Promise<(number | undefined)[]> {
    if (this.#walking !== undefined && !cids.every((cid) => this.#has(cid))) {
      let timer: NodeJS.Timeout | undefined
      await Promise.race([this.#walking, new Promise((late) => (timer = setTimeout(late, WALK_WAIT_MS)))])
      clearTimeout(timer)
    }
    return cids.map((cid) => (this.#has(cid) ? this.#store.localSize(cid) : undefined))
  }

  read(cids: readonly Cid[]): Promise<(Buffer | undefined)[]> {
    return Promise.all(cids.map((cid) => (this.#has(cid) ? this.#tryGet(cid) : undefined)))
  }

  /** The files and directories nearest the roots that are on this machine. */
  async entries(): Promise<Cid[]> {
    const found = new Set(this.#roots)
    const pace = pacer()
    const limit = this.#roots.size + MAX_ENTRIES
    for (const cid of found) {
      if (found.size >= limit || this.#isClosed) break
      await pace()
      const block = codecOf(cid) === Codec.dagPb && !this.#unread.has(keyOf(cid)) ? await this.#tryGet(cid) : undefined
      // The links to a file's chunks have no names.
      for (const { name, cid: link } of block === undefined ? [] : namedLinksIn(block)) {
        const isHere = name !== '' && inlineBlockOf(link) === undefined && this.#store.localSize(link) !== undefined
        if (isHere && found.size < limit) found.add(link)
      }
    }
    return [...found].slice(this.#roots.size)
  }

  /** Ends a walk, and offers nothing more. */
  close(): void {
    this.#isClosed = true
  }

  #has(cid: Cid): boolean {
    const multihash = multihashOf(cid)
    for (const counts of this.#counts.values()) if (counts.has(multihash)) return !this.#isClosed
    return false
  }

  async #update(roots: Set<Cid>): Promise<boolean> {
    const added = [...roots].filter((root) => !this.#roots.has(root))
    const removed = [...this.#roots].filter((root) => !roots.has(root))
    const arrived = [...this.#unread.values()].filter((cid) => this.#store.localSize(cid) !== undefined)
    this.#roots = roots
    let isChanged = added.length + removed.length > 0
    try {
      for (const cid of arrived) {
        const links = await this.#linksOf(cid)
        if (links === undefined) continue
        isChanged = this.#unread.delete(keyOf(cid))
        await this.#count(links, 1)
      }
      await this.#count(added, 1)
      if (await this.#count(removed, -1)) return isChanged
      // A collection has taken part of a tree that was shared, so what lay below it can only be found by starting over.
      this.#clear()
      this.#roots = roots
      await this.#count([...roots], 1)
      return true
    } catch (error) {
      this.#clear()
      throw error
    }
  }

  #clear(): void {
    this.#counts = new Map()
    this.#unread.clear()
    this.#roots = new Set()
  }

  /** Goes below each block that gains its first link or loses its last. False if links that were counted are lost. */
  async #count(cids: readonly Cid[], change: 1 | -1): Promise<boolean> {
    const waiting = [...cids]
    const pace = pacer()
    for (let cid = waiting.pop(); cid !== undefined && !this.#isClosed; cid = waiting.pop()) {
      const counts = this.#counts.get(codecOf(cid)) ?? new Map<string, number>()
      this.#counts.set(codecOf(cid), counts)
      const before = counts.get(multihashOf(cid)) ?? 0
      if (before + change > 0) counts.set(multihashOf(cid), before + change)
      else counts.delete(multihashOf(cid))
      if (Math.min(before, before + change) !== 0 || !mayHaveLinks(cid)) continue
      if (change < 0 && this.#unread.delete(keyOf(cid))) continue
      await pace()
      const links = await this.#linksOf(cid)
      if (links === undefined && change < 0) return false
      if (links === undefined) this.#unread.set(keyOf(cid), cid)
      for (const link of links ?? []) waiting.push(link)
    }
    return true
  }

  /** Undefined if the block cannot be read. One that is malformed has none. */
  async #linksOf(cid: Cid): Promise<Cid[] | undefined> {
    const block = await this.#tryGet(cid)
    return block && linksOf(cid, block).catch(() => [])
  }

  async #tryGet(cid: Cid): Promise<Buffer | undefined> {
    try {
      return inlineBlockOf(cid) ?? (await this.#store.tryGet(cid))
    } catch (error) {
      this.#log.debug(`not served: ${messageOf(error)}`)
      return undefined
    }
  }
}

/** The same for a CID of either version. */
const keyOf = (cid: Cid): string => `${codecOf(cid)} ${multihashOf(cid)}`

function namedLinksIn(block: Buffer): ReturnType<typeof decodeDagPb>['links'] {
  try {
    return decodeDagPb(block).links
  } catch {
    return []
  }
}
