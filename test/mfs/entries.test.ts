import { expect, test } from 'vitest'
import { createUnnamed, link, remove, rename } from '../../src/mfs/entries.js'
import { openTree, USER } from '../support/memory.js'
import { make, names, reopen, SPEC, text } from './support.js'

test.each(['minimal', 'maximal'])('an unnamed file can be named once, under %s', async (schema) => {
  const tree = await openTree({ schema })
  const file = await createUnnamed(tree.root, SPEC)
  await file.write(0, Buffer.from('kept'))
  expect([file.linkCount, await names((await reopen(tree)).root)]).toEqual([0, []])
  await link(tree.root, 'f', file)
  expect([file.linkCount, await text(await (await reopen(tree)).find(['f']))]).toEqual([1, 'kept'])
  await remove(tree.root, 'f', 'other')
  await expect(link(tree.root, 'g', file)).rejects.toThrow()
})

test('a rename can leave a whiteout', async () => {
  const tree = await openTree()
  const file = await make(tree.root, 'a')
  await rename(tree.root, 'a', tree.root, 'b', 'replace', USER)
  expect((await tree.find(['a'])).ino).not.toBe(file.ino)
  const again = await reopen(tree)
  expect((await again.find(['a'])).attributes).toMatchObject({ type: 'char', major: 0, minor: 0, mode: 0, ...USER })
  expect((await again.find(['b'])).attributes.type).toBe('file')
})

test('a rename whose whiteout the schema cannot hold changes nothing', async () => {
  const tree = await openTree({ schema: 'common' })
  await make(tree.root, 'a')
  await expect(rename(tree.root, 'a', tree.root, 'b', 'replace', USER)).rejects.toMatchObject({ code: 'EPERM' })
  expect(await names(tree.root)).toEqual(['a'])
})
