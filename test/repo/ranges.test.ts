import { randomBytes } from 'node:crypto'
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { crc32 } from 'node:zlib'
import { expect, onTestFinished, test, vi } from 'vitest'
import { Lender } from '../../src/ipld/loan.js'
import { systemDisk } from '../../src/repo/disk.js'
import { PIECE_BYTES, sumsOf } from '../../src/repo/piece-sums.js'
import { Repo } from '../../src/repo/repo.js'
import { Dag } from '../../src/unixfs/dag.js'
import { readRange } from '../../src/unixfs/file-reader.js'
import { writeContent } from '../../src/unixfs/file-writer.js'
import { V1 } from '../support/memory.js'
import { flipBitOf, temporaryDirectory } from '../support/repo.js'

const [KiB, MiB] = [1024, 1024 * 1024]
const RANGES = [
  [5, 100],
  [MiB - 70 * KiB, 128 * KiB],
  [MiB, MiB],
  [12_345, MiB],
  [2 * MiB, 2 * MiB],
]

/** A stored file of a little over three chunks, and a way to read it as the kernel driver does. */
async function storedFile() {
  const [dir, disk, bytes, lender] = [temporaryDirectory(), { ...systemDisk }, randomBytes(3 * MiB + 99), new Lender()]
  const repo = await Repo.open(dir, { disk })
  onTestFinished(() => repo.close())
  const content = await writeContent(new Dag(repo.blocks), V1, [Buffer.from(bytes)])
  await repo.blocks.sync()
  const isRight = async ([offset, length]) => {
    const loan = lender.lend()
    const parts = await readRange(new Dag(repo.blocks), content, offset, length, loan)
    const result = Buffer.concat(parts).equals(bytes.subarray(offset, offset + length))
    loan.end()
    return result
  }
  const allRight = async () => (await Promise.all(RANGES.map(isRight))).every(Boolean)
  return { dir, disk, repo, bytes, isRight, allRight }
}

test('reads that share borrowed memory each get their own bytes, and load no whole chunk', async () => {
  const { repo, allRight } = await storedFile()
  const whole = vi.spyOn(repo.blocks, 'get')
  expect([await allRight(), await allRight(), whole.mock.calls]).toEqual([true, true, []])
})

test('a flipped bit fails the reads of its piece, and no others', async () => {
  const { dir, bytes, isRight } = await storedFile()
  flipBitOf(dir, bytes.subarray(MiB + 10, MiB + 40))
  for (const range of RANGES.slice(1, 4)) await expect(isRight(range)).rejects.toMatchObject({ code: 'EIO' })
  expect(await isRight([MiB + PIECE_BYTES, 512 * KiB])).toBe(true)
})

test('sums that are lost are taken again, from bytes that pass their hash', async () => {
  const { dir, repo, allRight } = await storedFile()
  repo.reader.closeIdle()
  rmSync(join(dir, 'index/sums'), { recursive: true })
  expect(await allRight()).toBe(true)
  const whole = vi.spyOn(repo.blocks, 'get')
  expect([await allRight(), whole.mock.calls]).toEqual([true, []])
})

test('a read that the disk fails is tried again as a whole block, and then is EIO', async () => {
  const { disk, isRight } = await storedFile()
  const failure = Object.assign(new Error('EIO: injected'), { code: 'EIO' })
  vi.spyOn(disk, 'readIfCached').mockReturnValue(false)
  const read = vi.spyOn(disk, 'read').mockRejectedValueOnce(failure)
  expect(await isRight([MiB, 128 * KiB])).toBe(true)
  read.mockRejectedValue(failure)
  await expect(isRight([MiB, 128 * KiB])).rejects.toMatchObject({ code: 'EIO' })
})

test('the sums are the same whichever library takes them', () => {
  const piece = randomBytes(PIECE_BYTES)
  expect(sumsOf('hash', piece, 3).readUInt32BE()).toBe(crc32(piece, crc32('hash') + 3))
})
