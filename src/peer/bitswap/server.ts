import { errnoOf } from '../../errors.js'
import type { Cid } from '../../ipld/cid.js'
import type { Offer } from '../contract.js'
import { type Entry, encodeMessage, type Message, type Presence } from './message.js'
import type { Partner } from './partner.js'

/** For each peer. Wants past the first are forgotten, and it will ask again. */
const MAX_QUEUED = 4096
const MAX_UNMET = 256
const BATCH_ENTRIES = 256
/** A message is closed when it has this much, so with the largest block it is still within the limit. */
const BATCH_BYTES = 512 * 1024
/** A block this small costs no more to send than saying that we have it. */
const SMALL_BLOCK_BYTES = 1024
/** How many peers' blocks are read at once, which bounds the work of the process that has the repo. */
const MAX_READS = 4
/** How many peers are served at once, which bounds the blocks that wait in memory for slow readers. */
const MAX_SERVED = 24

interface Customer {
  readonly partner: Partner
  readonly queue: Map<Cid, Entry>
  /** What it still wants and we did not have, in case that comes on offer. */
  readonly unmet: Map<Cid, Entry>
  isBusy: boolean
  servedAt: number
}

/** Runs up to `width` pieces of work at once, and the rest in their turn. */
function limiter(width: number): <T>(work: () => Promise<T>) => Promise<T> {
  const waiting: (() => void)[] = []
  let free = width
  return async (work) => {
    if (free > 0) free--
    else await new Promise<void>((resolve) => waiting.push(resolve))
    try {
      return await work()
    } finally {
      const next = waiting.shift()
      if (next === undefined) free++
      else next()
    }
  }
}

/** The serving half of bitswap. It knows only the offer, and says of everything else that it does not have it. */
export class BlockServer {
  readonly #offer: Offer
  readonly #onServed: (partner: Partner, blocks: number) => void
  readonly #customers = new Map<Partner, Customer>()
  readonly #reading = limiter(MAX_READS)
  readonly #serving = limiter(MAX_SERVED)
  #hasOffer = false

  constructor(offer: Offer, onServed: (partner: Partner, blocks: number) => void) {
    this.#offer = offer
    this.#onServed = onServed
  }

  offerChanged(hasOffer: boolean): void {
    this.#hasOffer = hasOffer
    for (const customer of this.#customers.values()) {
      for (const [cid, entry] of customer.unmet) customer.queue.set(cid, { ...entry, sendDontHave: false })
      customer.unmet.clear()
      void this.#serve(customer)
    }
  }

  received(partner: Partner, { entries, isFull }: Message): void {
    if (entries.length === 0 && !isFull) return
    const customer = this.#customers.get(partner) ?? this.#add(partner)
    const { queue, unmet } = customer
    if (isFull) for (const wants of [queue, unmet]) wants.clear()
    for (const entry of entries.toSorted((a, b) => b.priority - a.priority)) {
      unmet.delete(entry.cid)
      if (entry.kind === 'cancel') queue.delete(entry.cid)
      else if (queue.size < MAX_QUEUED && queue.get(entry.cid)?.kind !== 'block') queue.set(entry.cid, entry)
    }
    void this.#serve(customer)
  }

  left(partner: Partner): void {
    this.#customers.get(partner)?.queue.clear()
    this.#customers.delete(partner)
  }

  /** When it was last sent a block. */
  servedAt(partner: Partner): number {
    return this.#customers.get(partner)?.servedAt ?? Number.NEGATIVE_INFINITY
  }

  #add(partner: Partner): Customer {
    const customer = { partner, queue: new Map(), unmet: new Map(), isBusy: false, servedAt: Number.NEGATIVE_INFINITY }
    this.#customers.set(partner, customer)
    return customer
  }

  async #serve(customer: Customer): Promise<void> {
    if (customer.isBusy) return
    customer.isBusy = true
    try {
      while (customer.queue.size > 0) await this.#serving(() => this.#answerSome(customer))
    } catch (error) {
      customer.queue.clear()
      if (errnoOf(error) === 'ETIMEDOUT') customer.partner.drop('it stopped reading', 'slow')
    } finally {
      customer.isBusy = false
    }
  }

  /** Sends one message, from the front of the queue. */
  async #answerSome(customer: Customer): Promise<void> {
    const { partner, queue, unmet } = customer
    const front: Entry[] = []
    for (const entry of queue.values()) if (front.push(entry) === BATCH_ENTRIES) break
    const sizes = this.#hasOffer ? await this.#reading(() => this.#offer.sizesOf(front.map(({ cid }) => cid))) : []
    const presences: Presence[] = []
    const lack = (entry: Entry): void => {
      if (entry.sendDontHave) presences.push({ cid: entry.cid, has: false })
      if (unmet.size < MAX_UNMET) unmet.set(entry.cid, entry)
    }
    const chosen: Entry[] = []
    let bytes = 0
    for (const [at, entry] of front.entries()) {
      const size = sizes[at]
      const isBlock = size !== undefined && (entry.kind === 'block' || size <= SMALL_BLOCK_BYTES)
      // It may have been cancelled meanwhile.
      if (queue.get(entry.cid) !== entry || (isBlock && bytes >= BATCH_BYTES)) continue
      queue.delete(entry.cid)
      if (size === undefined) lack(entry)
      else if (!isBlock) presences.push({ cid: entry.cid, has: true })
      else {
        chosen.push(entry)
        bytes += size
      }
    }
    const read = chosen.length > 0 ? await this.#reading(() => this.#offer.read(chosen.map(({ cid }) => cid))) : []
    const blocks = chosen.flatMap((entry, at) => {
      const bytes = read[at]
      if (bytes === undefined) lack(entry)
      return bytes === undefined ? [] : { cid: entry.cid, bytes }
    })
    if (blocks.length > 0) customer.servedAt = performance.now()
    this.#onServed(partner, blocks.length + presences.filter(({ has }) => has).length)
    if (blocks.length + presences.length > 0) await partner.sendAnswers(encodeMessage({ presences, blocks }))
  }
}
