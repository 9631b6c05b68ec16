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

/** For a node that is new. None is used twice, but by a chance of one in 2^52 for each pair. */
export const freshNumber = (): number => 2 + Math.floor(Math.random() * (2 ** 52 - 2))
