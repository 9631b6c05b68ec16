import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { NO_ATTRS } from '../../src/unixfs/attrs.js'
import { findEntry, listEntries } from '../../src/unixfs/directory.js'
import { putDirectory } from '../../src/unixfs/directory-writer.js'
import { loadNode } from '../../src/unixfs/node.js'
import { memoryDag, TINY, V1 } from '../support/memory.js'

const FILE = await memoryDag().putRaw(Buffer.from('x'))
const adding = (names) => new Map(names.map((name) => [name, FILE]))
const numbered = (count) => Array.from({ length: count }, (_, index) => `file${index}`)

async function list(dag, directory, after) {
  const entries = []
  for await (const entry of listEntries(dag, directory, after)) entries.push(entry)
  return entries
}

describe('a directory', () => {
  test('has the CID of its final entries, flat or sharded, whatever its history', async () => {
    const forms = new Set()
    const batch = fc.record({ add: fc.subarray(numbered(30)), remove: fc.subarray(numbered(30)) })
    const property = fc.asyncProperty(fc.array(batch, { minLength: 1 }), async (batches) => {
      const dag = memoryDag()
      const names = new Set()
      let directory
      for (const { add, remove } of batches) {
        const changes = new Map([...adding(add), ...remove.map((name) => [name, undefined])])
        for (const [name, ref] of changes) ref ? names.add(name) : names.delete(name)
        const before = directory?.type
        directory = await putDirectory(dag, TINY, directory, changes, NO_ATTRS)
        forms.add(`${before} to ${directory.type}`)
        expect(directory.cid).toBe((await putDirectory(memoryDag(), TINY, undefined, adding([...names]), NO_ATTRS)).cid)
      }
      expect((await list(dag, directory)).map(({ name }) => name).sort()).toEqual([...names].sort())
    })
    await fc.assert(property, { seed: 5, numRuns: 60 })
    expect([...forms]).toEqual(expect.arrayContaining(['flat to shard', 'shard to flat', 'shard to shard']))
  })

  test('resumes a listing from any position, in either form', async () => {
    const dag = memoryDag()
    const flat = await putDirectory(dag, V1, undefined, adding(numbered(100)), NO_ATTRS)
    const sharded = await putDirectory(dag, TINY, undefined, adding(numbered(100)), NO_ATTRS)
    const all = await list(dag, flat)
    expect([flat.type, sharded.type, all.length]).toEqual(['flat', 'shard', 100])
    for (const [index, { position }] of all.entries())
      expect(await list(dag, sharded, position)).toEqual(all.slice(index + 1))
  })

  test('of 100,000 loads and rewrites only the shards on the way to a name', async () => {
    const { store } = memoryDag()
    const { cid } = await putDirectory(memoryDag(store), V1, undefined, adding(numbered(100_000)), NO_ATTRS)
    const dag = memoryDag(store)
    Object.assign(store, { gets: 0, puts: 0 })
    const root = await loadNode(dag, cid)
    expect(await findEntry(dag, root, 'file77777')).toMatchObject(FILE)
    expect(store.gets).toBeLessThanOrEqual(4)
    await putDirectory(dag, V1, root, adding(['one more']), NO_ATTRS)
    expect(store.puts).toBeLessThanOrEqual(4)
  })

  test('whose links are unsorted or repeated gives the first of each name', async () => {
    const dag = memoryDag()
    const other = await dag.putRaw(Buffer.from('other'))
    const links = [
      { name: 'b', ...FILE },
      { name: 'a', ...other },
      { name: 'b', ...other },
    ]
    const directory = await loadNode(dag, (await dag.putNode(1, links, '\x08\x01')).cid)
    expect(await findEntry(dag, directory, 'b')).toMatchObject(FILE)
    expect((await list(dag, directory)).map(({ name }) => name).sort()).toEqual(['a', 'b'])
  })
})
