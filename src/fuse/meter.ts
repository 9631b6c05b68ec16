/** Totals since the mount began. */
export interface Tally {
  readonly count: number
  readonly totalMs: number
  readonly maxMs: number
}

export interface PendingRequest {
  readonly operation: string
  /** How long it has waited so far. */
  readonly ms: number
  /** The thread that waits for it, or 0 if that is not known. */
  readonly pid: number
  /** From the root of the mount, as text. */
  readonly path?: string | undefined
}

export interface RequestStats {
  readonly count: number
  readonly totalMs: number
  readonly byOperation: Readonly<Record<string, Tally>>
  /** The oldest first. */
  readonly pending: readonly PendingRequest[]
}

/** Counts a mount's requests and their latency. */
export class RequestMeter {
  readonly #tallies = new Map<string, { count: number; totalMs: number; maxMs: number }>()

  /** Counts a request that has just been answered. `startedAt` is from `performance.now`. */
  count(operation: string, startedAt: number): void {
    const ms = performance.now() - startedAt
    const tally = this.#tallies.get(operation)
    if (tally === undefined) this.#tallies.set(operation, { count: 1, totalMs: ms, maxMs: ms })
    else {
      tally.count++
      tally.totalMs += ms
      if (ms > tally.maxMs) tally.maxMs = ms
    }
  }

  stats(pending: readonly PendingRequest[]): RequestStats {
    const tallies = [...this.#tallies.values()]
    return {
      count: tallies.reduce((sum, { count }) => sum + count, 0),
      totalMs: tallies.reduce((sum, { totalMs }) => sum + totalMs, 0),
      byOperation: Object.fromEntries(Array.from(this.#tallies, ([operation, tally]) => [operation, { ...tally }])),
      pending,
    }
  }
}
