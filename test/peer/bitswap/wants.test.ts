import { afterEach, beforeEach, expect, test, vi } from 'vitest'
import { encodeMessage } from '../../../src/peer/bitswap/message.js'
import { Wants } from '../../../src/peer/bitswap/wants.js'
import { Blocks } from '../../remote/mocks.js'
import { fakePartner, readBack } from './support.js'

const blocks = new Blocks()
const [root, next] = [blocks.raw('root'), blocks.raw('next')]
const pass = (ms = 0) => vi.advanceTimersByTimeAsync(ms)

beforeEach(() => void vi.useFakeTimers())
afterEach(() => void vi.useRealTimers())

function setUp(count, whyAlone = () => undefined) {
  const searched = []
  const wants = new Wants({ findProviders: async (cid) => void searched.push(cid), whyAlone })
  const join = () => {
    const partner = fakePartner()
    const say = (message) => wants.received(partner, readBack(encodeMessage(message))).then(() => pass())
    wants.joined(partner)
    return Object.assign(partner, {
      asked: () => partner.take('entries').map(({ kind }) => kind),
      has: (cid, has = true) => say({ presences: [{ cid, has }] }),
      sends: (cid, bytes = blocks.get(cid)) => say({ blocks: [{ cid, bytes }] }),
    })
  }
  const get = (cid, signal = new AbortController().signal, progress = () => {}) =>
    wants.get(cid, signal, progress).then(String, (error) => error.code)
  return { wants, searched, join, get, peers: Array.from({ length: count }, join) }
}

/** Three peers, of which the first has sent `root` and is being asked for `next`. */
async function inSession(progress?) {
  const made = setUp(3)
  const [a, b] = made.peers
  void made.get(root)
  await a.has(root)
  await a.sends(root)
  for (const peer of made.peers) peer.asked()
  const result = made.get(next, undefined, progress)
  await pass()
  return { ...made, a, b, result }
}

test('everyone is asked who has a block, one for the block, and the rest are then told to forget it', async () => {
  const { get, peers } = setUp(3)
  const result = get(root)
  await pass()
  await peers[0].has(root)
  await peers[1].has(root)
  await peers[0].sends(root)
  expect(await result).toBe('root')
  expect(peers.map((peer) => peer.asked())).toEqual([
    ['have', 'block'],
    ['have', 'cancel'],
    ['have', 'cancel'],
  ])
})

test('the next block is asked only of the peer that had the last', async () => {
  const { a, b, searched } = await inSession()
  await pass(1000)
  expect([a.asked(), b.asked(), searched]).toEqual([['block'], [], []])
})

test.each([
  ['lacks it', ({ a }) => a.has(next, false)],
  ['hangs up', ({ wants, a }) => wants.left(a)],
  ['is silent', () => pass(2100)],
])('another peer is asked when that one %s', async (_, fail) => {
  const session = await inSession()
  const { b, result } = session
  await fail(session)
  await pass()
  await b.has(next)
  await b.sends(next)
  expect([b.asked(), await result]).toEqual([['have', 'block'], 'next'])
})

test('a block that nobody has is searched for along with its root, and asked for again, also of newcomers', async () => {
  const { a, b, join, searched, result } = await inSession()
  await a.has(next, false)
  await b.has(next, false)
  await pass(300)
  expect(searched).toEqual([next, root])
  await pass(3000)
  expect(b.asked()).toEqual(['have', 'have'])
  const provider = join()
  await provider.has(next)
  await provider.sends(next)
  expect(await result).toBe('next')
})

test('a peer that is still sending is waited for, and that counts as progress', async () => {
  const progress = vi.fn()
  const { wants, a, b } = await inSession(progress)
  for (let second = 0; second < 10; second++) {
    await pass(1050)
    wants.heard(a, 20_000)
  }
  expect([b.asked(), progress.mock.calls.length > 5]).toEqual([[], true])
})

test('a peer that keeps promising a block and never sends it is dropped', async () => {
  const { a } = await inSession()
  for (let times = 0; times < 3; times++) {
    expect(a.offences).toEqual([])
    await a.has(next)
    await pass(2100)
  }
  expect(a.offences).toEqual(['slow'])
})

test.each([
  ['false bytes', (a) => a.sends(next, Buffer.from('fake'))],
  ['a block that was never wanted', (a) => a.sends(blocks.raw('junk'))],
  ['a block more often than it was asked for', (a) => a.sends(root).then(() => a.sends(root))],
])('a peer that sends %s is dropped, and the want stays', async (_, cheat) => {
  const { a, b, wants, result } = await inSession()
  await cheat(a)
  expect(a.offences).toEqual(['cheating'])
  wants.left(a)
  await b.sends(next)
  expect(await result).toBe('next')
})

test('a want that is given up is cancelled, and its block may still come', async () => {
  const {
    get,
    peers: [peer],
  } = setUp(1)
  const controller = new AbortController()
  const result = get(root, controller.signal)
  await pass()
  controller.abort({ code: 'EINTR' })
  await peer.sends(root)
  expect([await result, peer.asked(), peer.offences]).toEqual(['EINTR', ['block', 'cancel'], []])
})

test('one peer is asked for no more than Kubo queues, and too many wants are refused', async () => {
  const {
    get,
    peers: [peer],
  } = setUp(1)
  const results = Array.from({ length: 4097 }, (_, n) => get(blocks.raw(`${n}`)))
  await pass(500)
  expect([peer.asked().length, await results.at(-1)]).toEqual([768, 'EAGAIN'])
})

test('with nobody to ask, a want fails without a wait', async () => {
  const result = setUp(0, () => 'nobody').get(root)
  await pass(100)
  expect(await result).toBe('ENETUNREACH')
})
