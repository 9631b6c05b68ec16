import { expect, test } from 'vitest'
import { create } from '../../src/mfs/entries.js'
import { seekData, seekHole } from '../../src/vfs/seek.js'
import { openTree } from '../support/memory.js'

test('holes in unsaved edits are whole pages', async () => {
  const { root } = await openTree()
  const file = await create(root, 'f', { type: 'file', mode: 0o644, uid: 0, gid: 0, mtime: { secs: 0, nsecs: 0 } })
  for (const offset of [5000, 9000, 20_000]) await file.write(offset, Buffer.from('x'))
  await file.truncate(30_000)
  const offsets = [0, 4096, 6000, 12_288, 13_000, 20_400, 25_000, 30_000]
  const each = (seek) => Promise.all(offsets.map((offset) => seek(file, offset).catch(({ code }) => code)))
  expect(await each(seekData)).toEqual([4096, 4096, 6000, 16_384, 16_384, 20_400, 'ENXIO', 'ENXIO'])
  expect(await each(seekHole)).toEqual([0, 12_288, 12_288, 12_288, 13_000, 20_480, 25_000, 'ENXIO'])
  await file.truncate(20_001)
  expect(await seekHole(file, 17_000)).toBe(20_001)
})
