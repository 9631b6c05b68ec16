import type { Errno } from '../../errors.js'
import { failureReporter } from '../failures.js'
import { RequestMeter, type RequestStats } from '../meter.js'
import type { MountRequest } from './library.js'

/** A count of bytes, an expected errno, or plain success. */
export type Outcome = number | Errno | undefined

/** Turns the outcome of each call into libfuse's result: a count, 0, or a negative errno. */
export class Answerer {
  readonly #request: MountRequest
  readonly #report: (operation: string, error: unknown) => Errno
  readonly #meter = new RequestMeter()
  readonly #pending = new Set<{ operation: string; startedAt: number }>()
  #isOpen = true

  constructor(request: MountRequest) {
    this.#request = request
    this.#report = failureReporter(request.log)
  }

  /** Never rejects, and has no time limit: a call that was failed while its work went on could still take effect. */
  async answer(operation: string, work: () => Outcome | Promise<Outcome> | Promise<void>): Promise<number> {
    const call = { operation, startedAt: performance.now() }
    this.#pending.add(call)
    let outcome: Outcome
    try {
      outcome = this.#isOpen ? ((await work()) ?? undefined) : 'ENOTCONN'
    } catch (error) {
      outcome = this.#report(operation, error)
    }
    this.#pending.delete(call)
    this.#meter.count(operation, call.startedAt)
    // The last commit may have begun, so nothing that ends after the close is acknowledged.
    if (!this.#isOpen) outcome = 'ENOTCONN'
    return typeof outcome === 'string' ? -this.#request.platform.errno(outcome) : (outcome ?? 0)
  }

  requests(): RequestStats {
    const now = performance.now()
    return this.#meter.stats(
      Array.from(this.#pending, ({ operation, startedAt }) => ({ operation, ms: now - startedAt, pid: 0 })),
    )
  }

  close(): void {
    this.#isOpen = false
  }
}
