import fc from 'fast-check'
import { expect, test } from 'vitest'
import { multihashOf } from '../../../src/ipld/cid.js'
import { FrameReader } from '../../../src/peer/bitswap/frames.js'
import { decodeMessage, encodeMessage, MAX_ITEMS } from '../../../src/peer/bitswap/message.js'
import { Blocks } from '../../remote/mocks.js'
import { readBack } from './support.js'

const cid = new Blocks().raw('hello')
const entries = ['block', 'have'].map((kind) => ({ cid, kind, priority: 7, sendDontHave: kind === 'have' }))
const wire = encodeMessage({
  entries,
  presences: [{ cid, has: false }],
  blocks: [{ cid, bytes: Buffer.from('hello') }],
})

test('a block goes with the prefix of its CID, in which version 0 is spelt out', () => {
  const hexOf = (cid) => encodeMessage({ blocks: [{ cid, bytes: Buffer.from('A') }] }).toString('hex')
  expect([hexOf(cid), hexOf(multihashOf(cid))]).toEqual(['0b1a090a0401551220120141', '0b1a090a0400701220120141'])
})

test('wants, answers and blocks are read back', () => {
  expect(readBack(wire)).toEqual({
    entries,
    isFull: false,
    presences: [{ cid, has: false }],
    payloads: [{ hashCode: 0x12, digestLength: 32, bytes: Buffer.from('hello') }],
  })
})

test('messages are found wherever the stream is cut', () => {
  const stream = Buffer.concat([wire, Buffer.from([0]), wire])
  const [whole] = new FrameReader().push(wire)
  for (let cut = 0; cut <= stream.length; cut++) {
    const reader = new FrameReader()
    const frames = [...reader.push(stream.subarray(0, cut)), ...reader.push(stream.subarray(cut))]
    expect([frames, reader.heldBytes]).toEqual([[whole, Buffer.alloc(0), whole], 0])
  }
})

test.each(['81808002', 'ffffffffff'])('the length %s is refused before any of the message has come', (hex) => {
  expect(() => new FrameReader().push(Buffer.from(hex, 'hex'))).toThrow('over the limit')
})

test('a message with too many entries is refused', () => {
  expect(() => readBack(encodeMessage({ entries: Array(MAX_ITEMS + 1).fill(entries[0]) }))).toThrow('entries')
})

test('a damaged message is read or refused as malformed', () => {
  const [frame] = new FrameReader().push(wire)
  const outcomes = new Set()
  const damage = fc.property(fc.nat(frame.length - 1), fc.nat(255), (at, byte) => {
    try {
      decodeMessage(Buffer.from(frame).fill(byte, at, at + 1))
      outcomes.add('read')
    } catch (error) {
      outcomes.add(error.code)
    }
  })
  fc.assert(damage, { seed: 1, numRuns: 1000 })
  expect(outcomes).toEqual(new Set(['read', 'EIO']))
})
