import type { Cid } from '../../ipld/cid.js'

const MAX_SEARCHES = 8
const SEARCH_MS = 30_000
const MAX_LEADS = 4
const LEAD_PAUSE_MS = 5000

export type FindProviders = (cid: Cid, signal: AbortSignal) => Promise<void>

/** A bounded number of searches for providers. */
export class Searches {
  readonly #find: FindProviders
  #running = 0
  /** When each was last searched for. */
  readonly #leads = new Map<Cid, number>()

  constructor(find: FindProviders) {
    this.#find = find
  }

  get hasRoom(): boolean {
    return this.#running < MAX_SEARCHES
  }

  /** Notes a block that no recent supplier had, which is likely to be the root of what is read next. */
  noteLead(cid: Cid): void {
    this.#leads.set(cid, Number.NEGATIVE_INFINITY)
    if (this.#leads.size > MAX_LEADS) this.#leads.delete(this.#leads.keys().next().value as Cid)
  }

  /** Often only a tree's root is announced, so the recent roots are searched for as well. */
  async run(cid: Cid, controller: AbortController): Promise<void> {
    const now = performance.now()
    const leads = [...this.#leads].flatMap(([lead, at]) => (now - at > LEAD_PAUSE_MS ? lead : []))
    for (const lead of leads) this.#leads.set(lead, now)
    const timer = setTimeout(() => controller.abort(), SEARCH_MS)
    this.#running++
    await Promise.allSettled([cid, ...leads].map((each) => this.#find(each, controller.signal)))
    this.#running--
    clearTimeout(timer)
  }
}
