import { describe, expect, test } from 'vitest'
import { multihashOf } from '../../src/ipld/cid.js'
import { graft } from '../../src/mfs/entries.js'
import { putBranch, putLeaf } from '../../src/unixfs/file-blocks.js'
import { writeContent } from '../../src/unixfs/file-writer.js'
import { memoryDag, openTree, TINY, V0, V1 } from '../support/memory.js'
import { make, reopen, text } from './support.js'

const MiB = 2 ** 20
const cidOf = async (profile, bytes) => (await writeContent(memoryDag(), profile, [Buffer.from(bytes)])).cid

async function grafted(profile, store) {
  const first = await openTree({ profile, schema: 'minimal' })
  await graft(first.root, 'f', (await store(first.dag)).cid)
  const tree = await reopen(first)
  return { tree, file: await tree.find(['f']) }
}

describe('a large file in another layout', () => {
  const BYTES = Buffer.alloc(17 * MiB, 'abc')
  const foreign = () => grafted(V1, (dag) => writeContent(dag, V0, [BYTES]))

  test.each([false, true])('takes the profile when cut short (edited before: %s)', async (isEdited) => {
    const { file } = await foreign()
    if (isEdited) await file.write(0, Buffer.from('a'))
    await file.truncate(MiB + 5)
    expect((await file.currentRef()).cid).toBe(await cidOf(V1, BYTES.subarray(0, MiB + 5)))
  })

  test('does not pass its layout to a copy of a small part', async () => {
    const { tree, file } = await foreign()
    const copy = await make(tree.root, 'copy')
    if ((await copy.share(0, file, 0, MiB)) === undefined) await copy.write(0, BYTES.subarray(0, MiB))
    expect((await copy.contentRoot()).cid).toBe(await cidOf(V1, BYTES.subarray(0, MiB)))
  })
})

describe('no commit is stopped by', () => {
  const leaf = (dag, bytes) => putLeaf(dag, TINY, Buffer.from(bytes))
  const branch = async (dag, ...children) => putBranch(dag, TINY, await Promise.all(children))
  const lose = async (tree, bytes) => tree.dag.store.blocks.delete(multihashOf((await leaf(memoryDag(), bytes)).cid))

  test('a file that is regular at its end and not within', async () => {
    const [a, b, c] = ['a'.repeat(10), 'b'.repeat(20), 'c'.repeat(18)]
    const store = (dag) =>
      branch(dag, branch(dag, ...[a, b, c].map((bytes) => leaf(dag, bytes))), branch(dag, leaf(dag, 'end')))
    const broken = await grafted(TINY, store)
    await lose(broken.tree, c)
    await expect(broken.file.write(0, Buffer.from('A'))).rejects.toMatchObject({ code: 'EIO' })
    await broken.tree.snapshot()

    const { file } = await grafted(TINY, store)
    await file.write(48, Buffer.from('E'))
    await file.write(0, Buffer.from('A'))
    expect((await file.currentRef()).cid).toBe(await cidOf(TINY, `A${a.slice(1)}${b}${c}End`))
  })

  test('a truncation within a missing chunk', async () => {
    const { tree, file } = await grafted(TINY, (dag) =>
      writeContent(dag, TINY, [Buffer.from(`${'a'.repeat(16)}the rest`)]),
    )
    await lose(tree, 'the rest')
    for (const size of [20, 40]) await expect(file.truncate(size)).rejects.toMatchObject({ code: 'EIO' })
    await file.truncate(16)
    expect(await text(await (await reopen(tree)).find(['f']))).toBe('a'.repeat(16))
  })

  test('a write into a shared range whose chunk has gone', async () => {
    const chunks = ['a', 'b', 'c'].map((letter) => letter.repeat(16))
    const { tree, file } = await grafted(TINY, (dag) => writeContent(dag, TINY, [Buffer.from(chunks.join(''))]))
    const copy = await make(tree.root, 'copy')
    expect(await copy.share(16, file, 0, 48)).toBe(48)
    await lose(tree, chunks[1])
    tree.dag.clearCaches()
    await expect(copy.write(36, Buffer.from('x'))).rejects.toMatchObject({ code: 'EIO' })
    await tree.snapshot()
  })
})
