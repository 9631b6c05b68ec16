/** The largest read that a kernel sends, with room to round it out at both ends. */
const SLAB_BYTES = (1024 + 64) * 1024
const MAX_IDLE_SLABS = 8

/** Memory for one read. */
export interface Loan {
  take(bytes: number): Buffer
  /** Call it once nothing reads or writes what was taken. A loan that is never ended is merely collected. */
  end(): void
}

/** Uses the same few buffers for read after read. New ones would cost as much in page faults and collections as the reads do. */
export class Lender {
  readonly #idle: Buffer[] = []

  lend(): Loan {
    let slab: Buffer | undefined
    let used = 0
    return {
      take: (bytes) => {
        if (used + bytes > SLAB_BYTES) return Buffer.allocUnsafe(bytes)
        slab ??= this.#idle.pop() ?? Buffer.allocUnsafeSlow(SLAB_BYTES)
        used += bytes
        return slab.subarray(used - bytes, used)
      },
      end: () => {
        if (slab !== undefined && this.#idle.length < MAX_IDLE_SLABS) this.#idle.push(slab)
        slab = undefined
      },
    }
  }
}
