import { appendFileSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { CarBlockIterator } from '@ipld/car'
import { describe, expect, test } from 'vitest'
import { formatCid } from '../../src/ipld/cid.js'
import { collectGarbage } from '../../src/repo/gc/collect.js'
import { Repo } from '../../src/repo/repo.js'
import { verifyBlocks } from '../../src/repo/verify.js'
import { Dag } from '../../src/unixfs/dag.js'
import { flipBitOf, packsIn, temporaryDirectory } from '../support/repo.js'

const put = async (repo, text) => (await new Dag(repo.blocks).putRaw(Buffer.from(text))).cid
const read = async (repo, cid) => (await repo.blocks.get(cid)).toString()

async function withRepo(dir, use, options) {
  const repo = await Repo.open(dir, options)
  try {
    return await use(repo)
  } finally {
    await repo.close()
  }
}

/** A closed repo that holds three blocks. */
async function filledRepo() {
  const dir = temporaryDirectory()
  const cids = await withRepo(dir, async (repo) => [
    await put(repo, 'first'),
    await put(repo, 'second'),
    await put(repo, 'third'),
  ])
  return { dir, cids, pack: packsIn(dir)[0] }
}

describe('a repo', () => {
  test('is made private on first use', async () => {
    const dir = join(temporaryDirectory(), 'a', 'repo')
    await withRepo(dir, () => {})
    expect(statSync(dir).mode & 0o777).toBe(0o700)
  })

  test.each([
    ['version', 'cidfs 3\n', /format version 3, newer than 2/],
    ['version', '18\n', /not a cidfs repo/],
    ['thesis.tex', '', /holds other files/],
  ])('is refused when %s holds %j', async (name, content, message) => {
    const dir = temporaryDirectory()
    writeFileSync(join(dir, name), content)
    await expect(Repo.open(dir)).rejects.toThrow(message)
    expect(readFileSync(join(dir, name), 'utf8')).toBe(content)
  })

  test('keeps each block once, in a pack that is a valid CAR', async () => {
    const { dir, cids, pack } = await filledRepo()
    await withRepo(dir, (repo) => put(repo, 'second'))
    const found = []
    for await (const { cid } of await CarBlockIterator.fromBytes(readFileSync(pack))) found.push(cid.toString())
    expect(found).toEqual(cids.map(formatCid))
  })

  test('refuses a block over 2 MiB', () =>
    withRepo(temporaryDirectory(), async (repo) => {
      await put(repo, 'x'.repeat(2 ** 21))
      await expect(put(repo, 'x'.repeat(2 ** 21 + 1))).rejects.toThrow('the limit is 2 MiB')
    }))
})

describe('after damage', () => {
  test('a torn tail is cut off, and the pack takes blocks again', async () => {
    const { dir, cids, pack } = await filledRepo()
    const whole = readFileSync(pack)
    appendFileSync(pack, whole.subarray(-42, -2))
    await withRepo(dir, async (repo) => {
      expect(readFileSync(pack)).toEqual(whole)
      expect(await read(repo, cids[2])).toBe('third')
      await put(repo, 'fourth')
    })
    expect(packsIn(dir)).toEqual([pack])
  })

  test('a pack that was cut short keeps its other blocks, and the lost one can be stored again', async () => {
    const { dir, cids, pack } = await filledRepo()
    truncateSync(pack, statSync(pack).size - 1)
    const warnings = []
    const use = async (repo) => {
      expect(await read(repo, cids[1])).toBe('second')
      await expect(read(repo, cids[2])).rejects.toMatchObject({ code: 'EIO' })
      await put(repo, 'third')
    }
    await withRepo(dir, use, { log: { warn: (line) => warnings.push(line) } })
    expect(warnings).toEqual([expect.stringContaining('lost 1 blocks')])
    expect(await withRepo(dir, (repo) => read(repo, cids[2]))).toBe('third')
  })

  test('a flipped bit is EIO, and storing the block again heals it', async () => {
    const { dir, cids } = await filledRepo()
    flipBitOf(dir, 'second')
    await withRepo(dir, async (repo) => {
      await expect(read(repo, cids[1])).rejects.toMatchObject({ code: 'EIO' })
      expect((await verifyBlocks(repo, false, () => {})).damaged.size).toBe(1)
      await put(repo, 'second')
    })
    expect(await withRepo(dir, (repo) => read(repo, cids[1]))).toBe('second')
  })

  test('a lost index is built again, past a damaged block', async () => {
    const { dir, cids } = await filledRepo()
    flipBitOf(dir, 'second')
    rmSync(join(dir, 'index'), { recursive: true })
    const sizes = await withRepo(dir, (repo) => cids.map((cid) => repo.blocks.localSize(cid)))
    expect(sizes).toEqual([5, undefined, 5])
  })
})

describe('collection', () => {
  test('keeps pins, roots, leases and what is in use, and gives the rest back', () =>
    withRepo(temporaryDirectory(), async (repo) => {
      const texts = ['pinned', 'root', 'leased', 'in use', 'garbage'.repeat(10_000)]
      const [pinned, root, leased, inUse, garbage] = await Promise.all(texts.map((text) => put(repo, text)))
      const parent = await new Dag(repo.blocks).putNode(1, [{ name: 'a', cid: pinned, tsize: 6 }], '\x08\x01')
      await repo.pins.add(parent.cid)
      await repo.roots.set('mfs', root)
      const result = await repo.blocks.withLease(async (hold) => {
        await hold(leased)
        return collectGarbage(repo, { inUse: async () => [inUse] })
      })
      expect(result.removedBlocks).toBe(1)
      expect(repo.space.used()).toBeLessThan(1000)
      expect(repo.blocks.localSize(garbage)).toBeUndefined()
      expect(await Promise.all([pinned, root, leased, inUse].map((cid) => read(repo, cid)))).toEqual(texts.slice(0, 4))
    }))

  test('keeps garbage that is stored again while it runs', async () => {
    const { dir, cids } = await filledRepo()
    await withRepo(dir, (repo) => collectGarbage(repo, { inUse: () => put(repo, 'second').then(() => []) }))
    expect(await withRepo(dir, (repo) => cids.map((cid) => repo.blocks.localSize(cid)))).toEqual([
      undefined,
      6,
      undefined,
    ])
  })

  test('removes nothing when a directory that it must look into is damaged', async () => {
    const { dir, cids } = await filledRepo()
    await withRepo(dir, async (repo) => {
      const parent = await new Dag(repo.blocks).putNode(1, [{ name: 'marker', cid: cids[0], tsize: 5 }], '\x08\x01')
      await repo.pins.add(parent.cid)
    })
    flipBitOf(dir, 'marker')
    await withRepo(dir, async (repo) => {
      await expect(collectGarbage(repo, { inUse: async () => [] })).rejects.toThrow('is damaged')
      expect(await read(repo, cids[0])).toBe('first')
    })
  })
})

test('a debt with a fraction of a byte is set aside like any other', () =>
  withRepo(temporaryDirectory(), async ({ space, disk, paths }) => {
    space.debts.add(() => ({ all: 1e6 + 0.5, carried: 1e6 + 0.5, next: 0 }))
    expect([space.tryClaim(0.5), space.tryClaim(5e6 + 0.25)]).toEqual([true, true])
    space.restore({ mayShrink: true })
    expect(disk.stat(paths.reserve).size).toBe(6 * 2 ** 20 + 1e6 + 1)
  }))
