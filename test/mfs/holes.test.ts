import { expect, test } from 'vitest'
import { multihashOf } from '../../src/ipld/cid.js'
import { V0, V1 } from '../support/memory.js'
import { localTree, make, reopen } from './support.js'

const X = Buffer.from('x')

test.each([V1, V0])('holes are found before and after saving, in chunks of $chunkSize', async (profile) => {
  const chunk = profile.chunkSize
  const first = await localTree({ profile })
  const draft = await make(first.root, 'f')
  await draft.truncate(2 ** 50)
  await draft.write(5 * chunk + 7, X)
  expect([draft.stat().blocks, await draft.seek(0, 'data'), await draft.seek(5 * chunk + 7, 'hole')]).toEqual([
    1,
    5 * chunk + 7,
    5 * chunk + 8,
  ])

  const tree = await reopen(first)
  const file = await tree.find(['f'])
  Object.assign(tree.dag.store, { gets: 0, getsNow: 0 })
  expect(file.stat().blocks).toBe(chunk / 512)
  expect([await file.seek(3, 'hole'), await file.seek(3, 'data'), await file.seek(5 * chunk, 'hole')]).toEqual([
    3,
    5 * chunk,
    6 * chunk,
  ])
  await expect(file.seek(6 * chunk, 'data')).rejects.toMatchObject({ code: 'ENXIO' })
  await expect(file.seek(2 ** 50, 'hole')).rejects.toMatchObject({ code: 'ENXIO' })
  expect(tree.dag.store.gets).toBe(0)
  expect(tree.dag.store.getsNow).toBeLessThan(20)

  await file.write(2 ** 40, Buffer.alloc(512, 1))
  await file.write(2 ** 40 + 512, Buffer.alloc(512, 1))
  expect([file.stat().blocks, await file.seek(6 * chunk, 'data')]).toEqual([chunk / 512 + 2, 2 ** 40])
  await file.allocate(5 * chunk, 6 * chunk, { zero: true, grow: false })
  expect([file.stat().blocks, await file.seek(0, 'data')]).toEqual([2, 2 ** 40])
})

test('what is not on this machine counts as data, and is not fetched', async () => {
  const first = await localTree()
  const made = await make(first.root, 'f')
  await made.truncate(3 * 2 ** 20)
  const tree = await reopen(first)
  const file = await tree.find(['f'])
  tree.dag.store.blocks.delete(multihashOf(made.sealedContent.cid))
  tree.dag.store.gets = 0
  expect([file.stat().blocks, await file.seek(0, 'hole'), tree.dag.store.gets]).toEqual([3 * 2048, 3 * 2 ** 20, 0])
})
