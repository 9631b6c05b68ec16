import { expect, test } from 'vitest'
import { placeNumber } from '../../src/mfs/inode-numbers.js'
import { NarrowNumbers } from '../../src/vfs/narrow-numbers.js'

test('numbers with one remainder, and many others, each get a 31-bit number of their own that lasts', () => {
  const colliding = Array.from({ length: 50 }, (_, index) => (index + 1) * (2 ** 31 - 3) - 1)
  const wide = [...colliding, ...Array.from({ length: 20_000 }, (_, index) => placeNumber(7, String(index)))]
  const numbers = new NarrowNumbers()
  const narrow = wide.map((number) => numbers.narrow(number))
  expect(new Set(narrow).size).toBe(wide.length)
  expect(narrow.filter((number) => number < 3 || number >= 2 ** 31)).toEqual([])
  expect(wide.map((number) => numbers.narrow(number))).toEqual(narrow)
  expect(narrow.map((number) => numbers.widen(number))).toEqual(wide)
  expect(new NarrowNumbers().narrow(wide.at(-1))).toBe(narrow.at(-1))
  expect([numbers.widen(2), numbers.widen(2 ** 40), numbers.widen(-5)]).toEqual([undefined, undefined, undefined])
})
