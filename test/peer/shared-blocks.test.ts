import fc from 'fast-check'
import { expect, test } from 'vitest'
import { silentLog } from '../../src/errors.js'
import { asRaw, multihashOf } from '../../src/ipld/cid.js'
import { SharedBlocks } from '../../src/peer/shared-blocks.js'
import { Blocks } from '../remote/mocks.js'

const blocks = new Blocks()
const [a, b, c, secret] = ['a', 'b', 'c', 'secret'].map((text) => blocks.raw(text))
const file = blocks.node({ '': a }, '\x08\x02')
const inner = blocks.node({ file, b })
const [first, second] = [blocks.node({ inner, again: inner }), blocks.node({ inner, c })]
const ALL = [a, b, c, secret, file, inner, first, second]

function setUp() {
  const state = { absent: new Set(), reads: 0 }
  const get = (cid) => (state.absent.has(cid) ? undefined : blocks.get(cid))
  const tryGet = async (cid) => {
    state.reads++
    return get(cid)
  }
  const shared = new SharedBlocks({ localSize: (cid) => get(cid)?.length, tryGet }, silentLog)
  const offered = async () => {
    const [sizes, read] = [await shared.sizesOf(ALL), await shared.read(ALL)]
    expect(read.map((block) => block?.length)).toEqual(sizes)
    return new Set(ALL.filter((_, at) => sizes[at] !== undefined))
  }
  return { state, shared, offered }
}

test('what is offered is what lies below the roots, however they change', async () => {
  const changes = fc.asyncProperty(fc.array(fc.subarray([a, file, inner, first, second])), async (steps) => {
    const { shared, offered } = setUp()
    for (const roots of steps) {
      await shared.update(roots)
      expect(await offered()).toEqual(new Set((await Promise.all(roots.map((root) => blocks.below(root)))).flat()))
    }
  })
  await fc.assert(changes, { seed: 1, numRuns: 50 })
})

test('a root that moves costs only what changed', async () => {
  const { state, shared } = setUp()
  await shared.update([first])
  state.reads = 0
  expect([await shared.update([second]), await shared.update([second]), state.reads]).toEqual([true, false, 2])
})

test('a tree that was collected before its root was withdrawn is withdrawn whole', async () => {
  const { state, shared, offered } = setUp()
  await shared.update([first, c])
  state.absent.add(inner)
  await shared.update([c])
  expect(await offered()).toEqual(new Set([c]))
})

test('a part that is fetched later is offered from then on', async () => {
  const { state, shared, offered } = setUp()
  state.absent.add(inner)
  await shared.update([second])
  expect(await offered()).toEqual(new Set([second, c]))
  state.absent.clear()
  expect([await shared.update([second]), await offered()]).toEqual([true, new Set(await blocks.below(second))])
  await shared.update([])
  expect(await offered()).toEqual(new Set())
})

test('a file whose bytes are a directory block does not offer what that links to', async () => {
  const { shared, offered } = setUp()
  await shared.update([asRaw(inner)])
  expect(await offered()).toEqual(new Set([inner]))
  expect(await shared.sizesOf([multihashOf(inner)])).toEqual([blocks.get(inner).length])
})

test('files and directories are announced, and not the chunks of files', async () => {
  const { shared } = setUp()
  await shared.update([second])
  expect(new Set(await shared.entries())).toEqual(new Set([inner, c, file, b]))
})
