// XXH64 with a seed of zero, which is zstd's checksum.

const P1 = 0x9e3779b185ebca87n
const P2 = 0xc2b2ae3d27d4eb4fn
const P3 = 0x165667b19e3779f9n
const P4 = 0x85ebca77c2b2ae63n
const P5 = 0x27d4eb2f165667c5n
const STRIPE_BYTES = 32

const wrap = (value: bigint): bigint => BigInt.asUintN(64, value)
const rotate = (value: bigint, bits: bigint): bigint => wrap(value << bits) | (value >> (64n - bits))
const round = (lane: bigint, word: bigint): bigint => wrap(rotate(wrap(lane + wrap(word * P2)), 31n) * P1)

export class Xxh64 {
  readonly #lanes = BigUint64Array.of(wrap(P1 + P2), P2, 0n, wrap(-P1))
  #tail = Buffer.alloc(0)
  #length = 0

  update(bytes: Uint8Array): void {
    const lanes = this.#lanes
    const all = Buffer.concat([this.#tail, bytes])
    const end = all.length - (all.length % STRIPE_BYTES)
    const view = new DataView(all.buffer, all.byteOffset, all.length)
    for (let word = 0; word < end / 8; word++) {
      lanes[word & 3] = round(lanes[word & 3] as bigint, view.getBigUint64(8 * word, true))
    }
    this.#tail = all.subarray(end)
    this.#length += bytes.length
  }

  digest(): bigint {
    const tail = this.#tail
    let hash = P5
    if (this.#length >= STRIPE_BYTES) {
      const [a = 0n, b = 0n, c = 0n, d = 0n] = this.#lanes
      hash = wrap(rotate(a, 1n) + rotate(b, 7n) + rotate(c, 12n) + rotate(d, 18n))
      for (const lane of this.#lanes) hash = wrap((hash ^ round(0n, lane)) * P1 + P4)
    }
    hash = wrap(hash + BigInt(this.#length))
    let at = 0
    for (; at + 8 <= tail.length; at += 8)
      hash = wrap(rotate(hash ^ round(0n, tail.readBigUInt64LE(at)), 27n) * P1 + P4)
    for (; at + 4 <= tail.length; at += 4) {
      hash = wrap(rotate(hash ^ wrap(BigInt(tail.readUInt32LE(at)) * P1), 23n) * P2 + P3)
    }
    for (const byte of tail.subarray(at)) hash = wrap(rotate(hash ^ wrap(BigInt(byte) * P5), 11n) * P1)
    hash = wrap((hash ^ (hash >> 33n)) * P2)
    hash = wrap((hash ^ (hash >> 29n)) * P3)
    return hash ^ (hash >> 32n)
  }
}
