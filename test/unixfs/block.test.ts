import * as dagPb from '@ipld/dag-pb'
import fc from 'fast-check'
import { UnixFS } from 'ipfs-unixfs'
import { describe, expect, test } from 'vitest'
import { CidfsError } from '../../src/errors.js'
import { formatCid } from '../../src/ipld/cid.js'
import { decodeDagPb, encodeDagPb } from '../../src/ipld/dag-pb.js'
import { encodeHardLinks } from '../../src/unixfs/attrs.js'
import { decodeBlock } from '../../src/unixfs/block.js'
import { putDirectory } from '../../src/unixfs/directory-writer.js'
import { readWhole } from '../../src/unixfs/file-reader.js'
import { writeContent } from '../../src/unixfs/file-writer.js'
import { loadNode, putFile, putSymlink } from '../../src/unixfs/node.js'
import { memoryDag, TINY, V1 } from '../support/memory.js'

const bytesOf = (hex) => Buffer.from(hex.replaceAll(' ', ''), 'hex')
const byteString = (constraints) => fc.uint8Array(constraints).map((bytes) => Buffer.from(bytes).toString('latin1'))
const uint32 = fc.integer({ min: 0, max: 2 ** 32 - 1 })

const ATTRS = {
  mode: 0o4755,
  mtime: { secs: -5, nsecs: 7 },
  posix: { uid: 1, gid: 2, xattrs: new Map([['user.a', 'b']]), hardLinks: encodeHardLinks([['a', 'b']]) },
}

/** One block of every kind. */
async function sampleBlocks() {
  const dag = memoryDag()
  const content = await writeContent(dag, { ...TINY, rawLeaves: false }, [Buffer.alloc(40, 'abc')])
  const entries = (count) => new Map(Array.from({ length: count }, (_, index) => [`entry${index}`, content]))
  const refs = [
    content,
    await putFile(dag, TINY, content, ATTRS),
    await putSymlink(dag, TINY, 'target', ATTRS),
    await putDirectory(dag, TINY, undefined, entries(2), ATTRS),
    await putDirectory(dag, TINY, undefined, entries(20), ATTRS),
  ]
  return Promise.all(refs.map(async ({ cid }) => ({ cid, bytes: await dag.store.get(cid) })))
}

describe('the block codec', () => {
  test('writes what the reference codecs read', async () => {
    for (const { cid, bytes } of await sampleBlocks()) {
      const reference = dagPb.decode(bytes)
      const ours = decodeBlock(cid, bytes)
      expect(Buffer.from(dagPb.encode(reference))).toEqual(bytes)
      expect(reference.Links.map(({ Hash }) => Hash.toString())).toEqual(ours.links.map((link) => formatCid(link.cid)))
      if (ours.attrs.mode)
        expect(UnixFS.unmarshal(reference.Data)).toMatchObject({ mode: 0o4755, mtime: { secs: -5n } })
    }
  })

  test('keeps any name and any attributes', async () => {
    const attrs = fc.record({
      mode: uint32,
      mtime: fc.record({ secs: fc.maxSafeInteger(), nsecs: fc.nat(999_999_999) }),
      posix: fc.record({
        uid: uint32,
        gid: uint32,
        xattrs: fc.array(fc.tuple(byteString(), byteString()), { minLength: 1 }).map((pairs) => new Map(pairs)),
      }),
    })
    const property = fc.asyncProperty(byteString(), attrs, async (name, stored) => {
      const dag = memoryDag()
      const ref = await putSymlink(dag, V1, name, stored)
      expect(await loadNode(dag, ref.cid)).toMatchObject({ target: name, attrs: stored })
      expect(decodeDagPb(encodeDagPb([{ name, ...ref }], '')).links).toEqual([{ name, ...ref }])
    })
    await fc.assert(property, { seed: 1, numRuns: 200 })
  })

  test('answers mutated blocks with a block or EIO, and nothing else', async () => {
    const edit = fc.record({ at: fc.nat(), remove: fc.nat(3), insert: fc.uint8Array({ maxLength: 3 }) })
    const outcomes = { decoded: 0, refused: 0 }
    const samples = fc.constantFrom(...(await sampleBlocks()))
    const property = fc.property(samples, fc.array(edit, { minLength: 1, maxLength: 3 }), ({ cid, bytes }, edits) => {
      let mutated = bytes
      for (const { at, remove, insert } of edits) {
        const start = at % mutated.length
        mutated = Buffer.concat([mutated.subarray(0, start), insert, mutated.subarray(start + remove)])
      }
      try {
        expect(Number.isSafeInteger(decodeBlock(cid, mutated).tsize)).toBe(true)
        outcomes.decoded++
      } catch (error) {
        if (!(error instanceof CidfsError && error.code === 'EIO')) throw error
        outcomes.refused++
      }
    })
    fc.assert(property, { seed: 2, numRuns: 10_000 })
    expect(Math.min(outcomes.decoded, outcomes.refused)).toBeGreaterThan(100)
  })

  test('reads packed block sizes, and Data before Links', async () => {
    const dag = memoryDag()
    const leaf = await dag.putRaw(Buffer.from('abc'))
    const links = encodeDagPb([{ name: '', ...leaf }], '').subarray(0, -2)
    const { cid } = await dag.putNode(1, [], 'placeholder')
    await dag.store.put(cid, Buffer.concat([bytesOf('0a 08 0802 1806 22 02 0303'), links, links]))
    expect((await readWhole(dag, (await loadNode(dag, cid)).content)).toString()).toBe('abcabc')
  })

  test.each([
    ['no type', '1803', /no UnixFS type/],
    ['an unknown type', '0809', /unknown UnixFS type 9/],
    ['a size that is not the sum of its parts', '0802 1201 61 1805', /not the sum/],
    ['block sizes and no links', '0802 2003', /do not match its links/],
    ['too many nanoseconds', '0802 4207 0801 1500ca9a3b', /nanoseconds/],
    ['a time that is cut off', '0802 4202 0880 3801', /cut off/],
    ['a size of 2^64', '0802 18 80808080808080808002', /not the sum/],
    ['a mode of over 32 bits', '0802 38 8080808010', /out of range/],
    ['a fanout that is no power of two', '0805 2822 300c', /fanout 12/],
    ['a fanout over 1024', '0805 2822 308010', /fanout 2048/],
    ['an unknown hash type', '0805 2812 3008', /hash type/],
    ['a bitfield that is too long', '0805 1202 0000 2822 3008', /too long/],
    ['a bitfield that has more bits than links', '0805 1201 01 2822 3008', /does not match/],
  ])('refuses a node with %s', async (_, hex, message) => {
    const dag = memoryDag()
    const { cid } = await dag.putNode(1, [], bytesOf(hex))
    await expect(loadNode(dag, cid)).rejects.toMatchObject({ code: 'EIO', message: expect.stringMatching(message) })
  })
})
