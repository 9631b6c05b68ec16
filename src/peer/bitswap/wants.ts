import { hash } from 'node:crypto'
import { CidfsError } from '../../errors.js'
import { type Cid, multihashOf, SHA2_256, SHA2_256_PREFIX } from '../../ipld/cid.js'
import { digestOf } from '../../ipld/hash.js'
import { varintString } from '../../ipld/protobuf.js'
import { MAX_BLOCK_BYTES } from '../../ipld/store.js'
import type { Message, Payload, Presence } from './message.js'
import type { Partner } from './partner.js'
import { type FindProviders, Searches } from './searches.js'
import { Supplier } from './supplier.js'

const MAX_WANTS = 4096
/** Kubo queues 1,024 wants for a peer, and forgets the rest. */
const MAX_OWED = 768
const TOP_PRIORITY = 2 ** 31 - 1
const TICK_MS = 100
/** How long a peer that had a block is taken to have the next. */
const SESSION_MS = 60_000
/** A peer that is silent for this long has its wants put to the others too. */
const STALL_MS = 2000
const MAX_STALLS = 3
/** The same for one want, of a peer that keeps sending other things. */
const WITHHELD_MS = 15_000
const REPEAT_MS = 3000
const SEARCH_PAUSE_MS = { first: 200, max: 5000 }

type Source = Supplier<Want>

interface Want {
  readonly cid: Cid
  readonly priority: number
  readonly resolve: (bytes: Buffer) => void
  readonly reject: (error: unknown) => void
  readonly progress: () => void
  /** Who is to send the block. */
  source?: Source | undefined
  /** It goes to every peer, since the session does not have it. */
  isBroadcast: boolean
  /** It was wanted when there was no session. */
  isLead: boolean
  readonly haves: Set<Source>
  /** Who must be sent a cancel, and of those who has been asked in this round. */
  readonly told: Set<Source>
  readonly tried: Set<Source>
  askedAt: number
  search?: AbortController | undefined
  searches: number
  searchAt: number
}

export interface Surroundings {
  readonly findProviders: FindProviders
  /** Why waiting is of no use, if it is not. */
  whyAlone(): string | undefined
}

/**
 * The fetching half of bitswap. A block is asked of one peer of the session, which is those who had the last blocks.
 * Failing that, every peer is asked whether it has it, and then the DHT is.
 */
export class Wants {
  readonly #wants = new Map<string, Want>()
  readonly #suppliers = new Map<Partner, Source>()
  readonly #surroundings: Surroundings
  readonly #searches: Searches
  #count = 0
  #timer: NodeJS.Timeout | undefined

  constructor(surroundings: Surroundings) {
    this.#surroundings = surroundings
    this.#searches = new Searches(surroundings.findProviders)
  }

  /** Verified bytes. Ask for a block once at a time. */
  get(cid: Cid, signal: AbortSignal, progress: () => void): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      signal.throwIfAborted()
      if (this.#wants.has(multihashOf(cid))) throw new CidfsError('EALREADY', 'the block is wanted already')
      if (this.#wants.size >= MAX_WANTS) throw new CidfsError('EAGAIN', `${MAX_WANTS} blocks are wanted already`)
      const now = performance.now()
      const want: Want = {
        ...{ cid, resolve, reject, progress, priority: TOP_PRIORITY - (this.#count++ % TOP_PRIORITY) },
        ...{ isBroadcast: false, isLead: false, haves: new Set(), told: new Set(), tried: new Set() },
        ...{ askedAt: now, searches: 0, searchAt: now + SEARCH_PAUSE_MS.first },
      }
      this.#wants.set(multihashOf(cid), want)
      signal.addEventListener('abort', () => this.#end(want)?.reject(signal.reason), { once: true })
      this.#timer ??= setInterval(() => this.#tick(), TICK_MS)
      this.#pursue(want)
    })
  }

  joined(partner: Partner): void {
    this.#suppliers.set(partner, new Supplier(partner))
    for (const want of this.#wants.values()) this.#pursue(want)
  }

  left(partner: Partner): void {
    const supplier = this.#suppliers.get(partner)
    if (supplier === undefined) return
    this.#suppliers.delete(partner)
    for (const want of this.#wants.values()) {
      for (const set of [want.told, want.tried]) set.delete(supplier)
      this.#passOver(want, supplier)
    }
  }

  isUseful(partner: Partner): boolean {
    const supplier = this.#suppliers.get(partner)
    return supplier !== undefined && (supplier.owed.size > 0 || performance.now() - supplier.usefulAt < SESSION_MS)
  }

  heard(partner: Partner, bytes: number): void {
    this.#suppliers.get(partner)?.heard(bytes)
  }

  /** Returns how many of its items answered something that was asked. */
  async received(partner: Partner, { payloads, presences }: Message): Promise<number> {
    const supplier = this.#suppliers.get(partner)
    if (supplier === undefined) return 0
    const answers = presences.filter((presence) => this.#takePresence(supplier, presence)).length
    for (const payload of payloads) {
      const multihash = sha256Of(payload) ?? (await otherHashOf(payload))
      if (payload.bytes.length > MAX_BLOCK_BYTES || !supplier.accept(multihash)) {
        partner.drop('it sent a block that is false, too large or was not asked for', 'cheating')
        return answers
      }
      supplier.answered()
      supplier.usefulAt = performance.now()
      const want = this.#wants.get(multihash)
      if (want === undefined) continue
      if (want.isLead) this.#searches.noteLead(want.cid)
      want.told.delete(supplier)
      this.#end(want)?.resolve(payload.bytes)
    }
    return answers + payloads.length
  }

  #takePresence(supplier: Source, { cid, has }: Presence): boolean {
    if (!supplier.wasAskedFor(multihashOf(cid))) return false
    const want = this.#wants.get(multihashOf(cid))
    if (has && supplier.stalls === 0) supplier.usefulAt = performance.now()
    if (want === undefined || !want.told.has(supplier)) return true
    if (has) {
      want.haves.add(supplier)
      this.#pursue(want)
    } else {
      if (want.source === supplier) supplier.answered()
      this.#passOver(want, supplier)
    }
    return true
  }

  #pursue(want: Want): void {
    if (want.source !== undefined) return
    const all = [...this.#suppliers.values()]
    const now = performance.now()
    const session = want.isBroadcast ? [] : all.filter(({ usefulAt }) => now - usefulAt < SESSION_MS)
    if (!want.isBroadcast && session.length === 0) want.isLead = want.isBroadcast = true
    // Asking the only peer whether it has the block would waste a round trip.
    const only = all.length === 1 && want.tried.size === 0 ? all : []
    const [best] = [...want.haves, ...session, ...only].sort((a, b) => a.stalls - b.stalls || a.owed.size - b.owed.size)
    if (best === undefined) {
      for (const supplier of all) if (!want.tried.has(supplier)) this.#ask(want, supplier, 'have')
    } else if (best.owed.size < MAX_OWED) {
      if (best.owed.size === 0) best.movedAt = now
      best.owed.add(want)
      want.source = best
      this.#ask(want, best, 'block')
    }
  }

  #ask(want: Want, supplier: Source, kind: 'block' | 'have'): void {
    if (kind === 'block' || want.tried.size === 0) want.askedAt = performance.now()
    want.told.add(supplier)
    want.tried.add(supplier)
    supplier.ask(want.cid, kind, want.priority)
  }

  /** Stops counting on a peer for a block. It is still taken if it comes. */
  #passOver(want: Want, supplier: Source): void {
    want.haves.delete(supplier)
    if (supplier.owed.delete(want)) {
      supplier.usefulAt = Number.NEGATIVE_INFINITY
      want.source = undefined
      want.isBroadcast = true
    }
    this.#pursue(want)
  }

  #end(want: Want): Want | undefined {
    if (this.#wants.get(multihashOf(want.cid)) !== want) return undefined
    this.#wants.delete(multihashOf(want.cid))
    want.source?.owed.delete(want)
    want.search?.abort()
    for (const supplier of want.told) supplier.cancel(want.cid)
    return want
  }

  #tick(): void {
    if (this.#wants.size === 0) {
      clearInterval(this.#timer)
      this.#timer = undefined
    }
    const now = performance.now()
    for (const supplier of this.#suppliers.values()) {
      if (supplier.owed.size === 0 || now - supplier.movedAt < STALL_MS) continue
      supplier.stalls++
      for (const want of [...supplier.owed]) this.#passOver(want, supplier)
      if (supplier.stalls >= MAX_STALLS) supplier.partner.drop('it does not send what it is asked for', 'slow')
    }
    const whyAlone = this.#surroundings.whyAlone()
    for (const want of this.#wants.values()) {
      if (whyAlone !== undefined) this.#end(want)?.reject(new CidfsError('ENETUNREACH', whyAlone))
      else if (want.source === undefined) this.#lookFurther(want, now)
      else if (now - want.source.flowedAt <= TICK_MS) want.progress()
      else if (now - want.askedAt > WITHHELD_MS) this.#passOver(want, want.source)
    }
    const unsought = [...this.#wants.values()].filter((want) => !want.source && !want.search && want.searchAt <= now)
    for (const want of unsought.sort((a, b) => a.searches - b.searches)) {
      if (want.isBroadcast && this.#searches.hasRoom) void this.#search(want)
    }
  }

  #lookFurther(want: Want, now: number): void {
    if (now - want.askedAt > REPEAT_MS) want.tried.clear()
    this.#pursue(want)
  }

  async #search(want: Want): Promise<void> {
    want.search = new AbortController()
    await this.#searches.run(want.cid, want.search)
    want.search = undefined
    want.searchAt = performance.now() + Math.min(SEARCH_PAUSE_MS.max, SEARCH_PAUSE_MS.first * 2 ** want.searches++)
  }
}

/** The usual kind is hashed at once, so that blocks do not pile up behind the thread pool. */
const sha256Of = ({ hashCode, digestLength, bytes }: Payload): string | undefined =>
  hashCode === SHA2_256 && digestLength === 32 ? SHA2_256_PREFIX + hash('sha256', bytes, 'binary') : undefined

/** Empty for a function that we cannot compute, which matches no want. */
async function otherHashOf({ hashCode, digestLength, bytes }: Payload): Promise<string> {
  const digest = await digestOf(hashCode, digestLength, bytes)
  return digest === undefined ? '' : varintString(hashCode) + varintString(digest.length) + digest
}
