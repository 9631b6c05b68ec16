/** No two blocks of a pack begin within this many bytes, since each has a CID before it. */
const UNIT_BYTES = 16
/** Past this many, a bit for each unit of a full pack takes less memory than a Set, and costs the collector nothing. */
const MAX_SPARSE = 32_768

/** Offsets of blocks in one pack. */
export class OffsetSet {
  size = 0
  readonly #sparse = new Set<number>()
  #bits: Uint8Array | undefined

  has(offset: number): boolean {
    const unit = Math.floor(offset / UNIT_BYTES)
    return this.#bits ? ((this.#bits[unit >> 3] ?? 0) & (1 << (unit & 7))) !== 0 : this.#sparse.has(offset)
  }

  /** False if it was there already. */
  add(offset: number): boolean {
    if (this.has(offset)) return false
    if (++this.size <= MAX_SPARSE && this.#bits === undefined) this.#sparse.add(offset)
    else {
      for (const earlier of this.#sparse) this.#setBit(earlier)
      if (this.#sparse.size > 0) this.#sparse.clear()
      this.#setBit(offset)
    }
    return true
  }

  delete(offset: number): void {
    if (!this.has(offset)) return
    this.size--
    const unit = Math.floor(offset / UNIT_BYTES)
    if (this.#bits) this.#bits[unit >> 3] = (this.#bits[unit >> 3] as number) & ~(1 << (unit & 7))
    else this.#sparse.delete(offset)
  }

  #setBit(offset: number): void {
    const unit = Math.floor(offset / UNIT_BYTES)
    const at = unit >> 3
    if (this.#bits === undefined || at >= this.#bits.length) {
      const larger = new Uint8Array(Math.ceil(1.25 * at) + 1)
      larger.set(this.#bits ?? [])
      this.#bits = larger
    }
    this.#bits[at] = (this.#bits[at] as number) | (1 << (unit & 7))
  }
}
