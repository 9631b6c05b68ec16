import { CarReader } from '@ipld/car'
import * as dagCbor from '@ipld/dag-cbor'
import fc from 'fast-check'
import { CID } from 'multiformats/cid'
import { sha256 } from 'multiformats/hashes/sha2'
import { expect, test } from 'vitest'
import { fromCID, toCID } from '../../src/ipld/cid.js'
import { listEntries } from '../../src/unixfs/directory.js'
import { readRange } from '../../src/unixfs/file-reader.js'
import { resolvePath } from '../../src/unixfs/path.js'
import { MemoryStore, memoryDag, TINY } from '../support/memory.js'
import { counting, gateway, pathOf } from './harness.js'
import { typed } from './trees.js'

/** The CAR's CIDs in order, and a Dag that has nothing else. */
async function unpack({ status, bytes }) {
  expect(status).toBe(200)
  const store = new MemoryStore()
  const cids = []
  for await (const block of (await CarReader.fromBytes(bytes)).blocks()) {
    cids.push(fromCID(block.cid))
    await store.put(cids.at(-1), Buffer.from(block.bytes))
  }
  return { cids, store, dag: memoryDag(store) }
}

test('a raw block is served as stored, as an attachment', async () => {
  const { get, directory, local } = await gateway()
  const root = await directory({ a: 'x' })
  const reply = await get(pathOf(root), { accept: 'text/html;q=0.5, application/vnd.ipld.raw' })
  expect(reply.bytes).toEqual(await local.get(root.cid))
  expect(reply.headers).toMatchObject({
    'content-type': 'application/vnd.ipld.raw',
    'content-disposition': `attachment; filename="${pathOf(root).slice(6)}.bin"`,
    'content-location': `${pathOf(root)}?format=raw`,
    'x-content-type-options': 'nosniff',
  })
})

test('dag-scope and dups choose the blocks, which come depth first after those of the path', async () => {
  const { get, directory, file } = await gateway()
  const leaf = await file('same')
  const wrapped = await file('same', typed('text/css'))
  const inner = await directory({ a: wrapped, b: leaf })
  const root = await directory({ inner, other: 'x' })
  for (const [query, expected] of [
    ['?format=car', [root, inner, wrapped, leaf]],
    ['?format=car&car-dups=y', [root, inner, wrapped, leaf, leaf]],
    ['?format=car&dag-scope=entity', [root, inner]],
    ['?format=car&entity-bytes=0:1', [root, inner]],
    ['/a?format=car&dag-scope=entity', [root, inner, wrapped, leaf]],
    ['/a?format=car&dag-scope=block', [root, inner, wrapped]],
    ['/a?format=car&entity-bytes=4:*', [root, inner, wrapped]],
  ]) {
    expect((await unpack(await get(`${pathOf(root)}/inner${query}`))).cids, query).toEqual(
      expected.map(({ cid }) => cid),
    )
  }
})

test('a CAR proves a path through shards with no shard to spare, and its entity lists the directory', async () => {
  const { get, directory } = await gateway({ profile: TINY })
  const root = await directory(Object.fromEntries(Array.from({ length: 100 }, (_, at) => [`f${at}`, `${at}`])))
  const proof = await unpack(await get(`${pathOf(root)}/f42?format=car`))
  const { content } = await resolvePath(proof.dag, root.cid, ['f42'])
  expect(String(await readRange(proof.dag, content, 0, 9))).toBe('42')
  expect(proof.store.gets).toBe(proof.cids.length)

  const entity = await unpack(await get(`${pathOf(root)}?format=car&dag-scope=entity`))
  const names = []
  for await (const { name } of listEntries(entity.dag, await entity.dag.load(root.cid))) names.push(name)
  expect(names).toHaveLength(100)
  expect(entity.store.gets).toBe(entity.cids.length)
})

test('entity-bytes gives exactly the blocks that reading the range takes, each once', async () => {
  const { get, file, wrapper } = await gateway({ profile: TINY })
  const texts = [counting(400), counting(48).repeat(9).slice(0, 400)]
  const files = [await file(texts[0], typed('text/css')), await wrapper(texts[1], 'text/css')]
  const offset = fc.nat(399)
  const property = fc.asyncProperty(fc.nat(1), offset, offset, fc.boolean(), async (which, a, b, fromEnd) => {
    const [from, to] = [Math.min(a, b), Math.max(a, b)]
    const range = fromEnd ? `${from - 400}:${to - 400}` : `${from}:${to}`
    const { cids, store, dag } = await unpack(await get(`${pathOf(files[which])}?format=car&entity-bytes=${range}`))
    const { content } = await resolvePath(dag, files[which].cid, [])
    expect(String(Buffer.concat(await readRange(dag, content, from, to - from + 1)))).toBe(
      texts[which].slice(from, to + 1),
    )
    expect(cids).toHaveLength(store.gets)
  })
  await fc.assert(property, { seed: 7, numRuns: 60 })
})

test.each(['dag-scope=some', 'entity-bytes=5', 'entity-bytes=9:2', 'entity-bytes=a:*', 'car-version=2', 'car-dups=x'])(
  '%s is a 400',
  async (query) => {
    const { get, file } = await gateway()
    expect((await get(`${pathOf(await file('x'))}?format=car&${query}`)).status).toBe(400)
  },
)

test('a path goes through the links of dag-cbor, which is served unconverted', async () => {
  const { get, file, local } = await gateway()
  const bytes = Buffer.from(dagCbor.encode({ list: [toCID((await file('hello')).cid)], text: '<img>' }))
  const cid = fromCID(CID.createV1(dagCbor.code, await sha256.digest(bytes)))
  await local.put(cid, bytes)
  const path = pathOf({ cid })
  expect(await get(path)).toMatchObject({ bytes, headers: { 'content-type': 'application/vnd.ipld.dag-cbor' } })
  expect((await get(`${path}/list/0`)).text).toBe('hello')
  expect((await get(path, { accept: 'text/html' })).text).toContain('&#60;img&#62;')
  const statuses = ['/text', '/list/length', '/constructor', '?format=dag-json'].map(
    async (rest) => (await get(path + rest)).status,
  )
  expect(await Promise.all(statuses)).toEqual([501, 404, 404, 406])
})
