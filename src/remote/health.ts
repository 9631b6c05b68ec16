import type { RemoteFailure } from './failure.js'

const FIRST_REST_MS = 30_000
const MAX_REST_MS = 10 * 60_000
const FIRST_BUSY_MS = 250
const MAX_BUSY_MS = 60_000

/** What one remote's recent answers say about asking it again. */
export class Health {
  /** It gave the last answer that it was asked for, ahead of the others. */
  isLeading = false
  #hasAnswered = false
  #absence: { readonly since: number; seenAt: number } | undefined
  #rests = 0
  #restsUntil = 0
  #busyAnswers = 0
  #busyUntil = 0

  /** A resting remote is asked only after the others. */
  get isResting(): boolean {
    return performance.now() < this.#restsUntil
  }

  /** How long it must not be asked at all. */
  get busyForMs(): number {
    return Math.max(0, this.#busyUntil - performance.now())
  }

  /**
   * Notes a failure, and tells whether the remote has been away for less than `ms`. One that has never answered and
   * cannot be reached is taken to be out of reach for good, as every public one is on a machine with no network.
   */
  mayBeBack({ absence }: RemoteFailure, ms: number): boolean {
    if (absence === undefined || (absence === 'cut-off' && !this.#hasAnswered)) return false
    const now = performance.now()
    if (this.#absence === undefined || now - this.#absence.seenAt > ms) this.#absence = { since: now, seenAt: now }
    this.#absence.seenAt = now
    return now - this.#absence.since < ms
  }

  succeeded(): void {
    this.#hasAnswered = true
    this.#absence = undefined
    this.#rests = 0
    this.#restsUntil = 0
    this.#busyAnswers = 0
  }

  /** Requests that fail together count once. */
  rest(): void {
    if (!this.isResting)
      this.#restsUntil = performance.now() + Math.min(MAX_REST_MS, FIRST_REST_MS * 2 ** this.#rests++)
  }

  failed({ kind, retryAfterMs }: RemoteFailure): void {
    if (kind === 'broken' || kind === 'flaky') this.rest()
    if (kind === 'missing') this.#absence = undefined
    if (kind !== 'busy') return
    if (this.busyForMs === 0) this.#busyAnswers++
    const backoff = Math.min(MAX_BUSY_MS, FIRST_BUSY_MS * 2 ** (this.#busyAnswers - 1))
    this.#busyUntil = Math.max(this.#busyUntil, performance.now() + (retryAfterMs || backoff))
  }
}

export interface Remote {
  /** Fit for messages. */
  readonly name: string
  readonly health: Health
  /** It keeps its place when it lacks a block that another has. */
  readonly isQuickToAsk?: boolean
  /** It is asked at once, and the others wait for it only while it is leading. */
  readonly isAlongside?: boolean
}
