import { isDeepStrictEqual } from 'node:util'
import { expect, test } from 'vitest'
import { silentLog } from '../../src/errors.js'
import { create } from '../../src/mfs/entries.js'
import { makeDirectories } from '../../src/mfs/paths.js'
import { diffTrees } from '../../src/operations/diff.js'
import { Dag } from '../../src/unixfs/dag.js'
import { writeContent } from '../../src/unixfs/file-writer.js'
import { MemoryStore, memoryDag, openTree, TINY, USER, V0, V1 } from '../support/memory.js'
import { editAtRandom, seeded, walkTree } from '../support/random-edits.js'

const FILE = { type: 'file', mode: 0o644, ...USER, mtime: { secs: 0, nsecs: 0 } }

async function diff(dag, a, b) {
  const lines = []
  const options = { dag, lens: { schema: 'maximal', user: USER }, log: silentLog }
  for await (const { kind, path } of diffTrees(options, a, b)) lines.push(`${kind} ${path}`)
  return lines
}

async function flatten(dag, cid) {
  const nodes = new Map()
  await walkTree((await openTree({ dag, cid, readOnly: true })).root, async (path, node) => {
    const { type, major, minor, mode, uid, gid, mtime, xattrs } = node.attributes
    const bytes = type === 'file' ? Buffer.concat(await node.read(0, 1000)).toString() : node.target
    const attributes = [mode, uid, gid, type !== 'directory' && mtime, xattrs]
    nodes.set(path.join('/'), { type, content: [type, major, minor, bytes], attributes })
  })
  return nodes
}

async function diffByWalking(dag, a, b) {
  const [old, fresh] = [await flatten(dag, a), await flatten(dag, b)]
  return [...new Set([...old.keys(), ...fresh.keys()])].sort().flatMap((path) => {
    const parent = path.split('/').slice(0, -1).join('/')
    if (![old, fresh].every((side) => side.get(parent)?.type === 'directory')) return []
    const [x, y] = [old.get(path), fresh.get(path)]
    if (!x || !y) return `${x ? 'D' : 'A'} ${path}`
    if (!isDeepStrictEqual(x.content, y.content)) return `M ${path}`
    return isDeepStrictEqual(x.attributes, y.attributes) ? [] : `P ${path || '.'}`
  })
}

test('agrees with a plain walk of two random trees, flat or sharded, in any two layouts', async () => {
  const profiles = [
    TINY,
    V1,
    { ...TINY, shardThreshold: 100 },
    { ...V0, chunkSize: 32, shardThreshold: 200, shardFanout: 16 },
  ]
  const kinds = new Set()
  for (let seed = 0; seed < 32; seed++) {
    const dag = memoryDag()
    const cids = []
    // The same start in two layouts, and then each goes its own way.
    for (const side of [0, 1]) {
      const tree = await openTree({ dag, profile: profiles[(seed >> (2 * side)) % 4], keepTimes: true })
      await editAtRandom(tree, seeded(seed), 40)
      await editAtRandom(tree, seeded(1000 * side + seed + 100), seed % 3 === 0 ? 3 : 15)
      cids.push((await tree.snapshot()).cid)
    }
    const expected = await diffByWalking(dag, ...cids)
    expect(await diff(dag, ...cids), `seed ${seed}`).toEqual(expected)
    for (const line of expected) kinds.add(line[0])
  }
  expect([...kinds].sort()).toEqual(['A', 'D', 'M', 'P'])
})

test('loads nothing that the trees share', async () => {
  const store = new MemoryStore()
  const tree = await openTree({ dag: memoryDag(store), profile: TINY })
  const put = async (name, bytes) => {
    const content = await writeContent(tree.dag, TINY, [bytes])
    ;(await create(tree.root, name, { ...FILE, content }, { replace: true })).release()
  }
  const large = Buffer.from(Array.from({ length: 3000 }, (_, n) => n).join())
  for (let n = 0; n < 1000; n++) await put(`f${n}`, Buffer.from(String(n)))
  await put('large', large)
  const before = await tree.snapshot()
  await put('large', Buffer.concat([large.subarray(0, -1), Buffer.from('!')]))
  const after = await tree.snapshot()
  store.gets = 0
  expect(await diff(new Dag(store), before.cid, after.cid)).toEqual(['M large'])
  // Two ways down: through the shards, and through the file.
  expect(store.gets).toBeLessThan(2 * (6 + 9))
})

test('goes deeper than the call stack', async () => {
  const tree = await openTree()
  const names = Array(4000).fill('d')
  const bottom = await makeDirectories(tree, names)
  const before = await tree.snapshot()
  await create(bottom, 'f', FILE)
  expect(await diff(tree.dag, before.cid, (await tree.snapshot()).cid)).toEqual([`A ${names.join('/')}/f`])
})

test('names the path whose block is missing', async () => {
  const store = new MemoryStore()
  const tree = await openTree({ dag: memoryDag(store) })
  const file = await create(await makeDirectories(tree, ['d']), 'f', FILE)
  const before = await tree.snapshot()
  store.blocks.delete(file.saved.cid.slice(2))
  await file.setAttributes({ mode: 0 })
  await expect(diff(new Dag(store), before.cid, (await tree.snapshot()).cid)).rejects.toThrow('cannot compare "d/f"')
})
