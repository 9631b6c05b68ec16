import { setImmediate as settle } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { CidfsError } from '../../../src/errors.js'
import { BlockServer } from '../../../src/peer/bitswap/server.js'
import { Blocks } from '../../remote/mocks.js'
import { fakePartner } from './support.js'

const blocks = new Blocks()
const large = Array.from({ length: 5 }, (_, n) => blocks.raw(Buffer.alloc(2 * 1024 * 1024, n)))
const [small, secret] = [blocks.raw('small'), blocks.raw('secret')]

function setUp(offered) {
  const read = async (cids) => cids.map((cid) => (offered.includes(cid) ? blocks.get(cid) : undefined))
  const sizesOf = async (cids) => (await read(cids)).map((block) => block?.length)
  const server = new BlockServer({ read, sizesOf }, () => {})
  server.offerChanged(true)
  const ask = (partner, kind, cids) => {
    server.received(partner, { entries: cids.map((cid) => ({ cid, kind, priority: 1, sendDontHave: true })) })
    return settle()
  }
  return { server, ask, peer: fakePartner() }
}

test('it says what it has, sends a small block at once, and denies what is not on offer', async () => {
  const { ask, peer } = setUp([large[0], small])
  await ask(peer, 'have', [large[0], small, secret])
  await ask(peer, 'block', [secret])
  expect(peer.messages.map(({ payloads }) => payloads.map(({ bytes }) => String(bytes)))).toEqual([['small'], []])
  expect(peer.take('presences')).toEqual([{ cid: large[0], has: true }, ...Array(2).fill({ cid: secret, has: false })])
})

test('the largest blocks go one to a message, and those that are cancelled in time not at all', async () => {
  const { ask, peer } = setUp(large)
  await Promise.all([ask(peer, 'block', large), ask(peer, 'cancel', large.slice(3))])
  expect(peer.messages.map(({ payloads }) => payloads.map(({ bytes }) => bytes[0]))).toEqual([[0], [1], [2]])
})

test('a block that comes on offer goes to the peer that still wants it', async () => {
  const offered = []
  const { server, ask, peer } = setUp(offered)
  await ask(peer, 'block', [small])
  offered.push(small)
  server.offerChanged(true)
  await settle()
  expect(peer.take('payloads').map(({ bytes }) => String(bytes))).toEqual(['small'])
})

test('a peer that does not read holds up no other, and is dropped', async () => {
  const { ask, peer } = setUp(large)
  let giveUp
  const stuck = { ...fakePartner(), sendAnswers: () => new Promise((_, reject) => (giveUp = reject)) }
  await ask(stuck, 'block', large)
  await ask(peer, 'block', large)
  giveUp(new CidfsError('ETIMEDOUT', 'it stopped reading'))
  await settle()
  expect([peer.messages.length, stuck.offences]).toEqual([5, ['slow']])
})

test('wants past the length of the queue are forgotten', async () => {
  const { ask, peer } = setUp([])
  await ask(
    peer,
    'have',
    Array.from({ length: 5000 }, (_, n) => blocks.raw(`${n}`)),
  )
  expect(peer.take('presences').length).toBe(4096)
})
