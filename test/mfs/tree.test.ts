import { describe, expect, test } from 'vitest'
import { multihashOf } from '../../src/ipld/cid.js'
import { graft, link, remove, rename } from '../../src/mfs/entries.js'
import { NO_ATTRS } from '../../src/unixfs/attrs.js'
import { putDirectory } from '../../src/unixfs/directory-writer.js'
import { writeContent } from '../../src/unixfs/file-writer.js'
import { loadNode } from '../../src/unixfs/node.js'
import { memoryDag, openTree, TINY, V1 } from '../support/memory.js'
import { make, names, reopen, text } from './support.js'

const GiB = 2 ** 30

describe('an edit', () => {
  test('of one byte in 10 GiB rewrites one chunk and its ancestors', async () => {
    const first = await openTree()
    await (await make(first.root, 'f')).truncate(10 * GiB)
    const tree = await reopen(first)
    tree.dag.store.puts = 0
    await (await tree.find(['f'])).write(5 * GiB + 1, Buffer.from('x'))
    await tree.snapshot()
    // The chunk, two levels of branches, the attribute node and the directory.
    expect(tree.dag.store.puts).toBe(5)
  })

  test('that needs a missing block fails by itself, and the tree can still be saved', async () => {
    const first = await openTree({ profile: TINY })
    await (await make(first.root, 'f')).write(0, Buffer.from('sixteen bytes...and then some'))
    const tree = await reopen(first)
    const { cid } = await memoryDag().putRaw(Buffer.from('sixteen bytes...'))
    tree.dag.store.blocks.delete(multihashOf(cid))
    await expect((await tree.find(['f'])).write(3, Buffer.from('x'))).rejects.toMatchObject({ code: 'EIO' })
    await make(tree.root, 'g')
    expect(await names((await reopen(tree)).root)).toEqual(['f', 'g'])
  })

  test('past 1 PiB is refused', async () => {
    const file = await make((await openTree()).root, 'f')
    await file.write(2 ** 50 - 1, Buffer.from('x'))
    await expect(file.write(2 ** 50, Buffer.from('x'))).rejects.toMatchObject({ code: 'EFBIG' })
    await expect(file.truncate(2 ** 50 + 1)).rejects.toMatchObject({ code: 'EFBIG' })
    expect((await loadNode(file.tree.dag, (await file.currentRef()).cid)).content.size).toBe(2 ** 50)
  })

  test('of a small file in another layout gives it the CID of a fresh import', async () => {
    const tree = await openTree({ schema: 'minimal' })
    await graft(tree.root, 'f', (await writeContent(tree.dag, TINY, [Buffer.alloc(100, 'a')])).cid)
    const file = await tree.find(['f'])
    await file.write(100, Buffer.from('a'))
    expect((await file.currentRef()).cid).toBe((await writeContent(tree.dag, V1, [Buffer.alloc(101, 'a')])).cid)
  })
})

describe('a foreign tree', () => {
  test('keeps the entries that POSIX cannot name, and warns of them', async () => {
    const dag = memoryDag()
    const file = await dag.putRaw(Buffer.from('x'))
    const odd = ['', '.', '..', 'a/b', 'nul\0', 'n'.repeat(256)]
    const { cid } = await putDirectory(
      dag,
      V1,
      undefined,
      new Map([...odd, 'ok'].map((name) => [name, file])),
      NO_ATTRS,
    )
    const warnings = []
    const tree = await openTree({ dag, cid, schema: 'minimal', log: { warn: (line) => warnings.push(line) } })
    expect(await names(tree.root)).toEqual(['ok'])
    expect(warnings).toHaveLength(odd.length)
    await remove(tree.root, 'ok', 'other')
    expect((await loadNode(dag, (await tree.snapshot()).cid)).links.map(({ name }) => name)).toEqual(odd.sort())
  })

  test('of 2 ** 200 files in 201 blocks costs only what is touched', async () => {
    const dag = memoryDag()
    let ref = await dag.putRaw(Buffer.from('leaf'))
    for (let level = 0; level < 200; level++) {
      ref = await putDirectory(dag, V1, undefined, new Map(['a', 'b'].map((name) => [name, ref])), NO_ATTRS)
    }
    const tree = await openTree({ dag, cid: ref.cid })
    await (await tree.find(Array(200).fill('a'))).write(0, Buffer.from('L'))
    const again = await reopen(tree)
    expect(await text(await again.find(Array(200).fill('a')))).toBe('Leaf')
    expect(await text(await again.find(['b', ...Array(199).fill('a')]))).toBe('leaf')
  })

  test('can be deeper than the call stack', async () => {
    const tree = await openTree()
    let directory = tree.root
    for (let level = 0; level < 15_000; level++) directory = await make(directory, 'd', 'directory')
    const again = await reopen(tree)
    await make(await again.find(Array(15_000).fill('d')), 'f')
    expect(await (await reopen(again)).find([...Array(15_000).fill('d'), 'f'])).toBeDefined()
  })
})

describe('hard links', () => {
  test('follow a directory that is moved without being loaded', async () => {
    const first = await openTree()
    const file = await make(await make(await make(first.root, 'a', 'directory'), 'deep', 'directory'), 'f')
    await link(first.root, 'g', file)
    const second = await reopen(first)
    await rename(second.root, 'a', second.root, 'b', 'replace')
    await (await second.find(['g'])).write(0, Buffer.from('shared'))
    const moved = await (await reopen(second)).find(['b', 'deep', 'f'])
    expect([await text(moved), moved.linkCount]).toEqual(['shared', 2])
  })

  test('too many for one block are kept in an entry that is not listed', async () => {
    const first = await openTree()
    const file = await make(first.root, 'f')
    for (let index = 0; index < 400; index++) await link(first.root, `${'n'.repeat(200)}${index}`, file)
    const tree = await reopen(first)
    expect(tree.root.stored.posix.hardLinksEntry).toBe('.cidfs-hard-links')
    expect(await names(tree.root)).toHaveLength(401)
    await make(tree.root, '.cidfs-hard-links')
    const last = await reopen(tree)
    expect([(await names(last.root)).length, (await last.find(['f'])).linkCount]).toEqual([402, 401])
  })
})
