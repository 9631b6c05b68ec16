import { describe, expect, test } from 'vitest'
import { multihashOf } from '../../src/ipld/cid.js'
import { graft, remove, rename } from '../../src/mfs/entries.js'
import { NO_ATTRS } from '../../src/unixfs/attrs.js'
import { putDirectory } from '../../src/unixfs/directory-writer.js'
import { loadNode, putFile } from '../../src/unixfs/node.js'
import { hashName } from '../../src/unixfs/shard-format.js'
import { memoryDag, openTree, TINY, V1 } from '../support/memory.js'
import { LocalStore, localTree, make, names, reopen } from './support.js'

const ONE = 'one name of two with equal hash.'
const OTHER = Buffer.from('746865206f74686572206f6e6520303065381a94bf732ee655a7e97b5de7b87b', 'hex').toString('latin1')
const numbered = (count, width = 1) => Array.from({ length: count }, (_, index) => `${index}`.padStart(width, '0'))

async function stored(dag, profile, entries) {
  const file = await dag.putRaw(Buffer.from('x'))
  return putDirectory(dag, profile, undefined, new Map(entries.map((name) => [name, file])), NO_ATTRS)
}

async function treeOf(entries, { profile = TINY, storedAs = profile } = {}) {
  const store = new LocalStore()
  const directory = await stored(memoryDag(store), storedAs, entries)
  return {
    store,
    directory,
    tree: await openTree({ dag: memoryDag(store), profile, schema: 'minimal', cid: directory.cid }),
  }
}

describe('a sharded directory', () => {
  test('that lacks a shard fails the removals that need it, and no commit', async () => {
    const { store, directory, tree } = await treeOf(numbered(100))
    const lost = multihashOf(directory.links.findLast(({ name }) => name.length === 1).cid)
    const bytes = store.blocks.get(lost)
    store.blocks.delete(lost)
    const left = []
    for (const name of numbered(100)) {
      await remove(tree.root, name, 'other').catch(({ code }) => left.push(name) && expect(code).toBe('EIO'))
      if (name.endsWith('7')) await tree.snapshot()
    }
    expect(left.length).toBeLessThan(50)
    expect((await tree.snapshot()).cid).toBe((await stored(memoryDag(), TINY, left)).cid)

    store.blocks.set(lost, bytes)
    for (const name of left.slice(2)) await remove(tree.root, name, 'other')
    expect((await tree.snapshot()).cid).toBe((await stored(memoryDag(), TINY, left.slice(0, 2))).cid)
  })

  test.each([{ shardFanout: 16 }, { cidVersion: 0 }])(
    'made with %o takes the profile once it is small',
    async (other) => {
      const { tree } = await treeOf(numbered(100), { storedAs: { ...TINY, ...other } })
      await remove(tree.root, '99', 'other')
      expect((await tree.snapshot()).cid).not.toBe((await stored(memoryDag(), TINY, numbered(99))).cid)
      for (const name of numbered(99).slice(20)) await remove(tree.root, name, 'other')
      const fresh = await stored(memoryDag(), TINY, numbered(20))
      expect([fresh.type, (await tree.snapshot()).cid]).toEqual(['shard', fresh.cid])
    },
  )
})

describe('two names with one hash', () => {
  test('cannot both join a sharded directory, saved or not', async () => {
    expect(hashName(ONE)).toEqual(hashName(OTHER))
    const { tree } = await treeOf(numbered(30))
    await make(tree.root, ONE)
    await expect(make(tree.root, OTHER)).rejects.toMatchObject({ code: 'EOVERFLOW' })
    const again = await reopen(tree)
    await expect(rename(again.root, '0', again.root, OTHER, 'replace')).rejects.toMatchObject({ code: 'EOVERFLOW' })
    await rename(again.root, ONE, again.root, OTHER, 'replace')
    expect(await names((await reopen(again)).root)).toEqual([...numbered(30), OTHER].sort())
  })

  test('cannot both join it at the same moment', async () => {
    const { tree } = await treeOf(numbered(30))
    const results = await Promise.allSettled([make(tree.root, ONE), make(tree.root, OTHER)])
    expect(results.map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected'])
    await tree.snapshot()
  })

  test('keep a directory flat, and stop it growing before its block is full', async () => {
    const { tree } = await treeOf([ONE, OTHER, ...numbered(2520, 255)], { profile: V1 })
    const grow = async () => {
      for (const name of numbered(20, 254)) await make(tree.root, name)
    }
    await expect(grow()).rejects.toMatchObject({ code: 'EOVERFLOW' })
    expect((await loadNode(tree.dag, (await tree.snapshot()).cid)).type).toBe('flat')
    await rename(tree.root, OTHER, tree.root, 'harmless', 'replace')
    await make(tree.root, 'n'.repeat(255))
    expect((await loadNode(tree.dag, (await tree.snapshot()).cid)).type).toBe('shard')
  })
})

describe('a foreign node that could outgrow a block', () => {
  const NEARLY_FULL = 2 * 1024 * 1024 - 80

  test('through its attributes can be moved and removed, but not changed', async () => {
    const tree = await localTree()
    const posix = { uid: 0, gid: 0, xattrs: new Map([['user.a', 'x'.repeat(NEARLY_FULL)]]) }
    await graft(tree.root, 'f', (await putFile(tree.dag, V1, undefined, { posix })).cid)
    await expect((await tree.find(['f'])).write(0, Buffer.from('x'))).rejects.toMatchObject({ code: 'EFBIG' })
    await rename(tree.root, 'f', tree.root, 'g', 'replace')
    await tree.snapshot()
    await remove(tree.root, 'g', 'other')
  })

  test('through a name cannot be changed', async () => {
    const tree = await localTree()
    const link = { name: 'n'.repeat(NEARLY_FULL), ...(await tree.dag.putRaw(Buffer.from('x'))) }
    await graft(tree.root, 'd', (await tree.dag.putNode(1, [link], '\x08\x01')).cid)
    await expect(make(await tree.find(['d']), 'f')).rejects.toMatchObject({ code: 'EFBIG' })
    await tree.snapshot()
  })
})
