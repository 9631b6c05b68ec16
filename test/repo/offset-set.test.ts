import { expect, test } from 'vitest'
import { OffsetSet } from '../../src/repo/offset-set.js'

test.each([100, 100_000])('a set of %i offsets holds those and no others', (count) => {
  const offsets = Array.from({ length: 2 * count }, (_, index) => 61 + 25 * ((index * 7919) % (2 * count)))
  const set = new OffsetSet()
  const added = offsets.slice(0, count)
  expect(added.every((offset) => set.add(offset))).toBe(true)
  expect(added.some((offset) => set.add(offset))).toBe(false)
  expect([set.size, offsets.filter((offset) => set.has(offset))]).toEqual([count, added])
})
