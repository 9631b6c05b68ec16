/** 0 marks an empty slot, and 1 and 2 are the offsets of `.` and `..`. */
const FIRST = 3
/** The sign bit stays clear, since `off_t` is signed. */
const RANGE = 2 ** 31 - FIRST
/** Each shard grows alone, so that growing never holds up the mount for long. */
const SHARDS = 256
const FIRST_SLOTS = 16

interface Shard {
  narrow: Uint32Array
  wide: Float64Array
  count: number
}

const emptyShard = (slots: number): Shard => ({
  narrow: new Uint32Array(slots),
  wide: new Float64Array(slots),
  count: 0,
})

/** The slot that holds a narrow number, or the empty one where it belongs. */
function slotOf({ narrow }: Shard, number: number): number {
  const mask = narrow.length - 1
  let slot = (Math.imul(number, 0x9e3779b1) >>> 8) & mask
  while (narrow[slot] !== 0 && narrow[slot] !== number) slot = (slot + 1) & mask
  return slot
}

function put(shard: Shard, narrow: number, wide: number): void {
  const slot = slotOf(shard, narrow)
  shard.narrow[slot] = narrow
  shard.wide[slot] = wide
  shard.count++
}

/**
 * Gives each wide number a 31-bit one of its own, for good. That is its remainder, and so the same at the next mount,
 * unless another came first. It costs 24 to 48 bytes a number.
 */
export class NarrowNumbers {
  readonly #shards = Array.from({ length: SHARDS }, () => emptyShard(FIRST_SLOTS))

  narrow(wide: number): number {
    for (let remainder = wide % RANGE; ; remainder = (remainder + 1) % RANGE) {
      const owner = this.widen(FIRST + remainder)
      if (owner === undefined) this.#add(FIRST + remainder, wide)
      if (owner === undefined || owner === wide) return FIRST + remainder
    }
  }

  /** Undefined for a number that was never given out. */
  widen(narrow: number): number | undefined {
    const shard = this.#shards[narrow % SHARDS]
    if (shard === undefined) return undefined
    const slot = slotOf(shard, narrow)
    return shard.narrow[slot] === 0 ? undefined : shard.wide[slot]
  }

  #add(narrow: number, wide: number): void {
    const shard = this.#shards[narrow % SHARDS] as Shard
    put(shard, narrow, wide)
    if (shard.count * 2 <= shard.narrow.length) return
    const larger = emptyShard(shard.narrow.length * 2)
    for (const [slot, number] of shard.narrow.entries())
      if (number !== 0) put(larger, number, shard.wide[slot] as number)
    this.#shards[narrow % SHARDS] = larger
  }
}
