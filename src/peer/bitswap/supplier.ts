import { type Cid, multihashOf } from '../../ipld/cid.js'
import { type Entry, encodeMessage } from './message.js'
import type { Partner } from './partner.js'

/** Cancelled wants are remembered too, since their blocks may be on the way. */
const REMEMBERED_ASKS = 8192
const MAX_ENTRIES_A_MESSAGE = 1024
/** A peer counts as moving each time this much more has come. A trickle does not. */
const PROGRESS_BYTES = 16 * 1024

/** What one peer has been asked for, and how well it answers. */
export class Supplier<Want> {
  readonly partner: Partner
  /** The wants whose blocks are expected from it. */
  readonly owed = new Set<Want>()
  /** When it last had something that was wanted. */
  usefulAt = Number.NEGATIVE_INFINITY
  /** When it last answered, sent a good part of an answer, or began to owe one. */
  movedAt = 0
  /** When a good part of an answer last came. */
  flowedAt = Number.NEGATIVE_INFINITY
  /** How many times it has kept us waiting since it last answered. */
  stalls = 0
  /** How many blocks each multihash may still bring. A small block may be the answer to any kind of want. */
  readonly #asked = new Map<string, number>()
  readonly #outbox = new Map<Cid, Entry>()
  #isSending = false
  #bytes = 0

  constructor(partner: Partner) {
    this.partner = partner
  }

  ask(cid: Cid, kind: 'block' | 'have', priority: number): void {
    const multihash = multihashOf(cid)
    const times = this.#asked.get(multihash) ?? 0
    this.#asked.delete(multihash)
    this.#asked.set(multihash, times + 1)
    if (this.#asked.size > REMEMBERED_ASKS) this.#asked.delete(this.#asked.keys().next().value as string)
    this.#post({ cid, kind, priority, sendDontHave: true })
  }

  cancel(cid: Cid): void {
    // A peer that does not read must not gather a cancel for every block of a long transfer.
    if (this.#outbox.size >= REMEMBERED_ASKS) this.#outbox.delete(cid)
    else this.#post({ cid, kind: 'cancel', priority: 0, sendDontHave: false })
  }

  wasAskedFor(multihash: string): boolean {
    return this.#asked.has(multihash)
  }

  /** Counts a block against what was asked for. False if it was not. */
  accept(multihash: string): boolean {
    const times = this.#asked.get(multihash)
    if (times === 1) this.#asked.delete(multihash)
    else if (times !== undefined) this.#asked.set(multihash, times - 1)
    return times !== undefined
  }

  heard(bytes: number): void {
    this.#bytes += bytes
    if (this.#bytes < PROGRESS_BYTES) return
    this.#bytes = 0
    this.movedAt = performance.now()
    this.flowedAt = this.movedAt
  }

  answered(): void {
    this.movedAt = performance.now()
    this.stalls = 0
  }

  #post(entry: Entry): void {
    this.#outbox.set(entry.cid, entry)
    if (this.#isSending) return
    this.#isSending = true
    queueMicrotask(() => void this.#flush())
  }

  /** What is lost on the way is made good when the wants are repeated. */
  async #flush(): Promise<void> {
    while (this.#outbox.size > 0) {
      const entries = [...this.#outbox.values()].slice(0, MAX_ENTRIES_A_MESSAGE)
      for (const { cid } of entries) this.#outbox.delete(cid)
      await this.partner.sendWants(encodeMessage({ entries })).catch(() => this.#outbox.clear())
    }
    this.#isSending = false
  }
}
