// Where cidfs has code of its own for what a library also does, the two must agree.
import * as dagPb from '@ipld/dag-pb'
import fc from 'fast-check'
import { Node } from 'ipfs-unixfs'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { expect, test } from 'vitest'
import { fromCID } from '../../src/ipld/cid.js'
import { decodeDagPb, encodeDagPb } from '../../src/ipld/dag-pb.js'
import { encodeData } from '../../src/unixfs/attrs.js'
import { decodeData, decodeMimeType } from '../../src/unixfs/data.js'
import { nameFromText } from '../../src/unixfs/name.js'

const RUNS = { seed: 1, numRuns: 400 }
const TYPES = ['RAW', 'DIRECTORY', 'FILE', 'METADATA', 'SYMLINK', 'HAMT_SHARD']

/** Of every width, and often at the edge of one. */
const size = fc.oneof(
  fc.maxSafeNat(),
  fc.tuple(fc.nat(52), fc.nat(1)).map(([bits, less]) => 2 ** bits - less),
)
const optional = (arbitrary) => fc.option(arbitrary, { nil: undefined })
const cid = fc.oneof(
  fc.uint8Array({ minLength: 32, maxLength: 32 }).map((digest) => CID.createV0(create(0x12, digest))),
  fc
    .tuple(fc.nat(0xffff), fc.nat(0xffff), fc.uint8Array({ maxLength: 128, size: 'max' }))
    .map(([codec, hash, digest]) => CID.createV1(codec, create(hash, digest))),
)

test('a dag-pb node is written and read as @ipld/dag-pb does it', () => {
  const linksNamed = (Name) => fc.array(fc.record({ Hash: cid, Name, Tsize: size }), { maxLength: 5 })
  const text = fc.string({ unit: 'grapheme' })
  const nodes = fc.record({ Data: fc.uint8Array(), Links: fc.oneof(linksNamed(text), linksNamed(fc.constant(''))) })
  const property = fc.property(nodes.map(dagPb.prepare), (node) => {
    const block = Buffer.from(dagPb.encode(node))
    const links = node.Links.map(({ Hash, Name, Tsize }) => ({
      name: nameFromText(Name),
      cid: fromCID(Hash),
      tsize: Tsize,
    }))
    const data = Buffer.from(node.Data)
    expect(decodeDagPb(block)).toEqual({ links, data })
    expect(encodeDagPb(links, data.toString('latin1'))).toEqual(block)
    expect(encodeDagPb(links, data.subarray(0, 1), data.toString('latin1', 1))).toEqual(block)
  })
  fc.assert(property, RUNS)
})

test.each(['\xff\xfe', '\xef\xbb\xbfbom'])('the name %j, which @ipld/dag-pb changes, is kept', (name) => {
  const links = [name, `${name}2`].map((each) => ({ name: each, cid: '\x01\x55\x00\x00', tsize: 0 }))
  const block = encodeDagPb(links, '')
  expect(nameFromText(dagPb.decode(block).Links[0].Name)).not.toBe(name)
  expect(decodeDagPb(block).links).toEqual(links)
})

test('fields 1 to 8 of UnixFS are read as ipfs-unixfs reads them, and as they were given', () => {
  const signed = fc.tuple(size, fc.boolean()).map(([value, isNegative]) => (isNegative ? 0 - value : value))
  const messages = fc.record({
    type: fc.nat(5),
    data: fc.uint8Array().map((bytes) => Buffer.from(bytes)),
    fileSize: optional(size),
    blockSizes: fc.array(size),
    hashType: fc.nat(0xffff),
    fanout: fc.nat(1024),
    attrs: fc.record({
      mode: optional(fc.oneof(fc.constantFrom(0, 0o644, 0o755), fc.integer({ min: 0, max: 2 ** 32 - 1 }))),
      mtime: optional(fc.record({ secs: signed, nsecs: fc.nat(999_999_999) })),
    }),
  })
  const property = fc.property(messages, (message) => {
    const { type, data, fileSize, blockSizes, hashType, fanout, attrs } = message
    const content = {
      type: TYPES[type],
      data,
      fileSize: fileSize === undefined ? undefined : BigInt(fileSize),
      blockSizes: blockSizes.map(BigInt),
      hashType: BigInt(hashType),
      fanOut: BigInt(fanout),
    }
    const bytes = Buffer.from(encodeData({ ...message, type: TYPES[type] }, attrs), 'latin1')
    expect(decodeData(bytes)).toEqual(message)
    const { mtime, ...theirs } = Node.decode(encodeDagPb([], bytes)).data
    expect({ ...theirs, data: Buffer.from(theirs.data) }).toEqual({ ...content, mode: attrs.mode })
    expect(mtime && { secs: Number(mtime.seconds), nsecs: mtime.fractionalNanoseconds ?? 0 }).toEqual(attrs.mtime)
  })
  fc.assert(property, RUNS)
})

test('the node above a file with attributes has the bytes that ipfs-unixfs gives it', () => {
  const number = fc.oneof(fc.constant(0), fc.nat(), fc.integer({ min: 2 ** 32, max: 2 ** 50 }))
  const mode = fc.option(fc.integer({ min: 0, max: 2 ** 32 - 1 }), { nil: undefined })
  const nanoseconds = fc.oneof(fc.constant(0), fc.nat(999_999_999))
  const property = fc.property(number, mode, number, nanoseconds, (size, mode, secs, nsecs) => {
    const ours = encodeData({ type: 'FILE', fileSize: size, blockSizes: [size] }, { mode, mtime: { secs, nsecs } })
    const mtime = { seconds: BigInt(secs), fractionalNanoseconds: nsecs || undefined }
    const theirs = Node.encode({
      data: { type: 'FILE', fileSize: BigInt(size), blockSizes: [BigInt(size)], mode, mtime },
    })
    expect(encodeDagPb([], ours)).toEqual(Buffer.from(theirs))
  })
  fc.assert(property, RUNS)
})

test('sizes from 2 to 4 GiB and times from 2038 to 2106, which ipfs-unixfs corrupts, are written rightly', () => {
  const size = 3 * 2 ** 30
  const fields = encodeData(
    { type: 'FILE', fileSize: size, blockSizes: [1, size] },
    { mode: 1, mtime: { secs: size, nsecs: 7 } },
  )
  const expected = '0802 18808080800c 2001 20808080800c 3801 420b 08808080800c 1507000000'
  expect(Buffer.from(fields, 'latin1').toString('hex')).toBe(expected.replaceAll(' ', ''))
})

test('a Metadata payload gives its type, or EIO', () => {
  expect(decodeMimeType(Buffer.from('\x10\x01\x0a\x08text/css', 'latin1'))).toBe('text/css')
  expect(decodeMimeType(Buffer.alloc(0))).toBeUndefined()
  expect(() => decodeMimeType(Buffer.from('\x0a\x09text'))).toThrow(expect.objectContaining({ code: 'EIO' }))
})
