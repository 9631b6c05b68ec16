import type { Name } from '../unixfs/name.js'

const LOW_BITS = 2 ** 32
const HIGH_MASK = 0xfffff

/** A 52-bit hash of a directory's inode number and a name in it. */
export function placeNumber(directory: number, name: Name): number {
  let low = (directory % LOW_BITS) ^ 0x9e3779b9
  let high = Math.floor(directory / LOW_BITS) ^ 0x7f4a7c15
  // One round past the end mixes in the last character.
  for (let at = 0; at <= name.length; at++) {
    low = Math.imul(low ^ (high >>> 15) ^ (name.charCodeAt(at) || 0), 0x2c1b3c6d)
    high = Math.imul(high ^ (low >>> 13) ^ (low << 7), 0x297a2d39)
    low ^= high >>> 12
  }
  return ((high >>> 11) & HIGH_MASK) * LOW_BITS + (low >>> 0)
}

/**
 * A node's inode number is that of the place where it was first seen, so it costs no memory and outlives both the
 * node in memory and the mount. Only nodes that have moved need remembering, and they are until unmount.
 */
export class InodeNumbers {
  /** Places whose node has another number than theirs. */
  readonly #guests = new Map<number, number>()
  /** Numbers of live nodes that have left their first place. */
  readonly #away = new Set<number>()
  #last: number

  constructor(seed: number) {
    this.#last = seed
  }

  /** The number of the node that is, or is being created, at a place. */
  at(place: number): number {
    return this.#guests.get(place) ?? (this.#away.has(place) ? this.fresh() : place)
  }

  fresh(): number {
    this.#last = placeNumber(this.#last, '/')
    return this.#last
  }

  arrive(place: number, ino: number): void {
    if (place === ino) this.#away.delete(ino)
    else this.#guests.set(place, ino)
  }

  leave(place: number, ino: number): void {
    if (place === ino) this.#away.add(ino)
    else this.#guests.delete(place)
  }

  free(ino: number): void {
    this.#away.delete(ino)
  }
}
