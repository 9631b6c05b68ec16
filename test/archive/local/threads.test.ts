// A large tree goes to a second thread, which only the built command can start.
import { mkdirSync, writeFileSync } from 'node:fs'
import fc from 'fast-check'
import { beforeAll, expect, it } from 'vitest'
import { DepthFirstBuilder } from '../../../src/archive/depth-first-builder.js'
import { readAhead } from '../../../src/archive/read-ahead.js'
import { TreeBuilder } from '../../../src/archive/tree-builder.js'
import { formatCid } from '../../../src/ipld/cid.js'
import { addLocal } from '../../../src/operations/add.js'
import { memoryDag } from '../../support/memory.js'
import { keystream } from '../../support/vector-trees.js'
import { sharedSession } from '../support.js'

const shared = sharedSession()
const { box } = shared
let cid

beforeAll(async () => {
  const noise = keystream('threads')
  for (let index = 0; index < 3000; index++) {
    mkdirSync(box.path(`tree/${index % 30}`), { recursive: true })
    writeFileSync(box.path(`tree/${index % 30}/${index}`), noise(index === 2979 ? 2_500_000 : index % 1500))
  }
  await box.sh('cd tree; ln 0/30 9/link; ln -s 0 z; chmod 750 9')
  cid = formatCid(await addLocal(shared.session, box.path('tree')))
})

it('adds and gets a tree as one thread would', async () => {
  expect(await box.cidfs('add', 'tree')).toBe(cid)
  await box.cidfs('get', cid, 'out')
  expect(formatCid(await addLocal(shared.session, box.path('out')))).toBe(cid)
})

it('stops at the first failure to write, and names its path', async () => {
  await box.sh('mkdir -p blocked/5/5')
  expect(await box.try(['get', cid, 'blocked'])).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/blocked\/5\/5": a directory is in the way\n$/),
  })
  expect(await box.sh('ls blocked | tail -n 1')).toBe('5')
})

it('builds depth first what a TreeBuilder builds, wherever the hard links are', async () => {
  const paths = fc
    .array(fc.constantFrom('a', 'b'), { maxLength: 3 })
    .chain((parents) => fc.constantFrom('0', 'z').map((name) => [...parents, name]))
  const files = fc.uniqueArray(fc.tuple(paths, fc.nat(6)), {
    selector: ([path]) => path.join('/'),
    size: 'max',
    maxLength: 10,
  })
  const property = fc.asyncProperty(files, async (chosen) => {
    chosen.sort(([a], [b]) => (a.join('/') < b.join('/') ? -1 : 1))
    const options = { ...shared.session.treeOptions('maximal'), dag: memoryDag() }
    const builders = [await DepthFirstBuilder.open(options), await TreeBuilder.open(options)]
    const add = async (path, fields, isLinked) => {
      const entry = { path, mode: 0o700 + path.length, uid: 1, gid: 2, mtime: { secs: 3, nsecs: 0 }, ...fields }
      for (const builder of builders) await builder.add(entry, isLinked)
    }
    const entered = new Set()
    for (const [path, id] of chosen) {
      for (const parent of path.map((_, depth) => path.slice(0, depth))) {
        if (entered.size < entered.add(parent.join('/')).size) await add(parent, { type: 'directory' })
      }
      const [[first], second] = chosen.filter(([, other]) => other === id)
      await add(path, { type: 'file', linkTo: first === path ? undefined : first }, second !== undefined)
    }
    expect(await builders[0].finish()).toBe(await builders[1].finish())
  })
  await fc.assert(property, { seed: 1, numRuns: 100 })
})

it('reads ahead no further than its limit, and gives a failure in its turn', async () => {
  let drawn = 0
  async function* source() {
    while (drawn < 10) yield Buffer.of(drawn++)
    throw new Error('late')
  }
  const chunks = readAhead(source(), 3)
  const seen = [(await chunks.next()).value[0]]
  await new Promise(setImmediate)
  expect(drawn).toBe(4)
  await expect(async () => {
    for await (const [byte] of chunks) seen.push(byte)
  }).rejects.toThrow('late')
  expect(seen).toEqual([0, 1, 2, 3, 4, 5, 6, 7, 8, 9])
})
