import fc from 'fast-check'
import { importBytes } from 'ipfs-unixfs-importer'
import { fixedSize } from 'ipfs-unixfs-importer/chunker'
import { balanced, trickle } from 'ipfs-unixfs-importer/layout'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { formatCid, fromCID } from '../../src/ipld/cid.js'
import { Repo } from '../../src/repo/repo.js'
import { Dag } from '../../src/unixfs/dag.js'
import { putFileBlock } from '../../src/unixfs/file-blocks.js'
import { readRange, readWhole } from '../../src/unixfs/file-reader.js'
import { writeContent } from '../../src/unixfs/file-writer.js'
import { loadNode } from '../../src/unixfs/node.js'
import { memoryDag, TINY, V1 } from '../support/memory.js'
import { flipBitOf, temporaryDirectory } from '../support/repo.js'
import { keystream } from '../support/vector-trees.js'

const NONE = Buffer.alloc(0)
const counting = (length) => Buffer.from(Array.from({ length }, (_, index) => index + (index >> 8)))
const referenceImport = (dag, bytes, options) =>
  importBytes(
    bytes,
    { put: (cid, block) => dag.store.put(fromCID(cid), Buffer.from(block)) },
    {
      chunker: fixedSize({ chunkSize: TINY.chunkSize }),
      ...options,
    },
  )

describe('writing a file', () => {
  test('gives the CID of the reference importer, however the stream is cut', async () => {
    const sizes = fc.integer({ min: 1, max: 600 })
    const property = fc.asyncProperty(sizes, sizes, fc.boolean(), async (size, step, rawLeaves) => {
      const bytes = counting(size)
      const parts = Array.from({ length: Math.ceil(size / step) }, (_, at) =>
        bytes.subarray(at * step, (at + 1) * step),
      )
      const layout = { ...TINY, rawLeaves, cidVersion: Number(rawLeaves) }
      const options = { rawLeaves, cidVersion: layout.cidVersion, layout: balanced({ maxChildrenPerNode: 3 }) }
      const reference = await referenceImport(memoryDag(), bytes, options)
      expect(formatCid((await writeContent(memoryDag(), layout, parts)).cid)).toBe(reference.cid.toString())
    })
    await fc.assert(property, { seed: 3, numRuns: 100 })
  })
})

describe('reading a file', () => {
  test('gives any range of a trickle layout', async () => {
    const dag = memoryDag()
    const bytes = counting(2000)
    const { cid } = await referenceImport(dag, bytes, { layout: trickle({ maxChildrenPerNode: 3 }), rawLeaves: false })
    const { content } = await loadNode(dag, fromCID(cid))
    const property = fc.asyncProperty(fc.nat(2100), fc.nat(2100), async (offset, length) => {
      expect(Buffer.concat(await readRange(dag, content, offset, length))).toEqual(
        bytes.subarray(offset, offset + length),
      )
    })
    await fc.assert(property, { seed: 4, numRuns: 100 })
  })

  /** A file of `2 ** levels` bytes in `levels + 1` blocks. */
  async function doubling(dag, levels, width = 2) {
    let content = await putFileBlock(dag, 1, Buffer.from('x'), [])
    for (let level = 0; level < levels; level++) content = await putFileBlock(dag, 1, NONE, Array(width).fill(content))
    return content
  }

  test('at the end of 1 PiB loads one block a level', async () => {
    const dag = memoryDag()
    const content = await doubling(dag, 50)
    expect(Buffer.concat(await readRange(dag, content, 2 ** 50 - 2, 9)).toString()).toBe('xx')
    expect(dag.store.gets).toBe(51)
  })

  test('is refused above 1 PiB, and below 64 levels', async () => {
    const dag = memoryDag()
    await expect(loadNode(dag, (await doubling(dag, 51)).cid)).rejects.toThrow('limit of 1 PiB')
    expect((await readWhole(dag, await doubling(dag, 64, 1))).toString()).toBe('x')
    await expect(readWhole(dag, await doubling(dag, 65, 1))).rejects.toThrow('64 levels')
  })

  test('in small pieces never reads a whole block, and still catches a flipped bit', async () => {
    const dir = temporaryDirectory()
    const repo = await Repo.open(dir)
    onTestFinished(() => repo.close())
    const bytes = keystream('pieces')(300_000)
    const dag = new Dag(repo.blocks)
    const content = await writeContent(dag, V1, [Buffer.from(bytes)])
    await repo.blocks.sync()
    const wholeReads = vi.spyOn(repo.blocks, 'get')
    const read = async (offset) => {
      dag.clearCaches()
      return Buffer.concat(await readRange(dag, content, offset, 100))
    }
    for (const offset of [5, 32_700, 200_000, 299_950])
      expect(await read(offset)).toEqual(bytes.subarray(offset, offset + 100))
    expect(wholeReads).not.toHaveBeenCalled()
    flipBitOf(dir, bytes.subarray(200_010, 200_040))
    await expect(read(200_000)).rejects.toMatchObject({ code: 'EIO' })
  })

  test.each([2, 4])('is EIO where a parent says %i bytes of a child that holds 3', async (size) => {
    const dag = memoryDag()
    const leaf = await dag.putRaw(Buffer.from('abc'))
    const content = await putFileBlock(dag, 1, NONE, [
      { ...leaf, size: 3 },
      { ...leaf, size },
    ])
    expect(Buffer.concat(await readRange(dag, content, 0, 3)).toString()).toBe('abc')
    await expect(readWhole(dag, content)).rejects.toMatchObject({ code: 'EIO' })
  })
})
