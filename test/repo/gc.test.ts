import { randomBytes } from 'node:crypto'
import { readdirSync, readFileSync, renameSync, utimesSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { CidfsError } from '../../src/errors.js'
import { Codec, multihashOf, sha256Cid } from '../../src/ipld/cid.js'
import { sha256Now } from '../../src/ipld/sha256.js'
import { sendVersion } from '../../src/remote/passing-pin.js'
import { systemDisk } from '../../src/repo/disk.js'
import { collectGarbage } from '../../src/repo/gc/collect.js'
import { Housekeeper } from '../../src/repo/gc/housekeeper.js'
import { survey } from '../../src/repo/gc/survey.js'
import { packPath } from '../../src/repo/pack-format.js'
import { Repo } from '../../src/repo/repo.js'
import { networkFilesystemOfType } from '../../src/repo/system-calls.js'
import { verifyBlocks } from '../../src/repo/verify.js'
import { Dag } from '../../src/unixfs/dag.js'
import { FaultyDisk } from '../support/faulty-disk.js'
import { flipBitOf, packsIn, temporaryDirectory } from '../support/repo.js'

const KB = 1000

async function opened(dir = temporaryDirectory(), options = {}) {
  const repo = await Repo.open(dir, { disk: new FaultyDisk(dir).disk, ...options })
  onTestFinished(() => repo.close().catch(() => {}))
  return repo
}
const own = async (repo, bytes = randomBytes(10 * KB)) => (await new Dag(repo.blocks).putRaw(bytes)).cid
async function fetched(repo, bytes = randomBytes(10 * KB)) {
  const cid = sha256Cid(1, Codec.raw, sha256Now(bytes))
  await repo.cache(cid, bytes)
  return cid
}
const many = async (count, make) => {
  const cids = []
  while (cids.length < count) cids.push(await make())
  return cids
}
const collect = (repo, goal, more) => collectGarbage(repo, { inUse: async () => [], goal, ...more })
const here = (repo, cids) => cids.map((cid) => repo.blocks.localSize(cid) !== undefined)

describe('a collection that nobody asked for', () => {
  test('drops the least recently used of the cache, and keeps what a pin needs of it', async () => {
    const repo = await opened(undefined, { packBytes: 5 * KB })
    const cids = await many(5, () => fetched(repo))
    await repo.pins.add(cids[1])
    for (const [at, cid] of cids.entries())
      utimesSync(packPath(repo.paths.packs, repo.index.find(multihashOf(cid)).pack), at + 1, at + 1)
    repo.reader.closeIdle()
    await repo.blocks.get(cids[0])
    await collect(repo, { bytes: 35 * KB, spareBytes: 0, cacheOnly: true })
    expect(here(repo, cids)).toEqual([true, true, false, false, true])
  })

  test('drops the cache before any version, and then only the oldest versions that it must', async () => {
    const repo = await opened(undefined, { packBytes: 5 * KB })
    const [versions, cached] = [await many(4, () => own(repo)), await fetched(repo)]
    await repo.roots.set('mfs', versions[3])
    for (const cid of versions) await repo.history.record('mfs', cid)
    await collect(repo, { bytes: 45 * KB, spareBytes: 0, cacheOnly: false })
    expect(here(repo, [cached, ...versions])).toEqual([false, true, true, true, true])
    expect(await collect(repo, { bytes: 25 * KB, spareBytes: 0, cacheOnly: false })).toMatchObject({
      removedVersions: 2,
    })
    expect(repo.history.all().map(({ cid }) => cid)).toEqual([versions[3], versions[2]])
    expect(await collect(repo, undefined, { historyKeepMs: 60_000 })).toMatchObject({ removedVersions: 0 })
    expect(await collect(repo)).toMatchObject({ removedVersions: 1 })
  })

  test('keeps own data that a program has open, and not what it has open of the cache', async () => {
    const repo = await opened()
    const open = [await own(repo), await fetched(repo)]
    await collect(repo, { bytes: 0, spareBytes: 0, cacheOnly: false }, { reading: async () => open })
    expect(here(repo, open)).toEqual([true, false])
  })

  test('lets go of the cache that a lease needed, once that has ended', async () => {
    const repo = await opened()
    const [goal, memory, cid] = [{ bytes: 0, spareBytes: 0, cacheOnly: true }, {}, await fetched(repo)]
    await repo.blocks.withLease((hold) => hold(cid).then(() => collect(repo, goal, { memory })))
    expect(here(repo, [cid])).toEqual([true])
    await collect(repo, goal, { memory })
    expect(here(repo, [cid])).toEqual([false])
  })

  test('finds what has been fetched below a pin since its last walk', async () => {
    const repo = await opened()
    const bytes = randomBytes(KB)
    const link = { name: 'later', cid: sha256Cid(1, Codec.raw, sha256Now(bytes)), tsize: KB }
    await repo.pins.add((await new Dag(repo.blocks).putNode(1, [link], '\x08\x01')).cid)
    const [goal, memory] = [{ bytes: 0, spareBytes: 0, cacheOnly: true }, {}]
    await collect(repo, goal, { memory })
    const cids = [await fetched(repo, bytes), await fetched(repo)]
    await collect(repo, goal, { memory })
    expect(here(repo, cids)).toEqual([true, false])
  })
})

describe('the housekeeper', () => {
  const settings = { storageMax: 1000 * KB, gcWatermark: 90, gcPeriodMs: 3_600_000, historyKeepMs: 0 }
  async function kept(dir) {
    vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] })
    onTestFinished(() => vi.useRealTimers())
    const repo = await opened(dir, { packBytes: 30 * KB })
    const memory = {}
    const run = vi.fn((goal) => collect(repo, goal, { memory }))
    const housekeeper = new Housekeeper(repo, settings, run)
    onTestFinished(() => housekeeper.stop())
    return { repo, run, housekeeper }
  }

  test('keeps a repo within 1.25 times StorageMax while five times that is fetched', async () => {
    const { repo } = await kept()
    let most = 0
    await many(500, async () => {
      await fetched(repo).catch(() => {})
      await repo.blocks.sync()
      most = Math.max(most, repo.space.used())
    })
    expect(most).toBeGreaterThan(settings.storageMax / 2)
    expect(most).toBeLessThan(1.25 * settings.storageMax)
  })

  test('does not collect for each block that is fetched when the disk is full of what is needed', async () => {
    const { repo, run } = await kept()
    await repo.pins.add(await fetched(repo, randomBytes(200 * KB)))
    Object.assign(repo.space, { room: () => 1, mayCache: () => false })
    for (let read = 0; read < 20; read++) await expect(fetched(repo)).rejects.toMatchObject({ code: 'ENOSPC' })
    expect(run).toHaveBeenCalledTimes(1)
  })

  test('starts no collection once it has been stopped, though writers were waiting for one', async () => {
    const { repo, run, housekeeper } = await kept()
    vi.spyOn(repo.space, 'room').mockReturnValue(-1)
    run.mockImplementation(() => sleep(5).then(() => Promise.reject(new CidfsError('EBUSY', 'kept out'))))
    const writers = Array.from({ length: 5 }, () => repo.space.makeRoom(1))
    await sleep(20)
    await housekeeper.stop()
    const runs = run.mock.calls.length
    await Promise.all(writers)
    expect([runs > 0, run.mock.calls.length]).toEqual([true, runs])
  })

  test('collects above the watermark once much has been removed', async () => {
    const { repo, run } = await kept()
    await repo.roots.set('mfs', await own(repo, randomBytes(1500 * KB)))
    const looksUntil = (count) =>
      vi.waitFor(() => vi.advanceTimersByTimeAsync(1000).then(() => expect(run).toHaveResolvedTimes(count)), 60_000)
    await looksUntil(1)
    await repo.roots.set('mfs', await own(repo))
    repo.space.removedBytes = 1500 * KB
    await looksUntil(2)
    expect(repo.space.used()).toBeLessThan(20 * KB)
  })

  test('collects once when own data is above StorageMax, and not again, in this process or the next', async () => {
    const dir = temporaryDirectory()
    const calls = []
    for (const isFirst of [true, false]) {
      const { repo, run, housekeeper } = await kept(dir)
      if (isFirst) await repo.pins.add(await own(repo, randomBytes(1500 * KB)))
      for (let look = 0; look < 5; look++) {
        vi.advanceTimersByTime(1000)
        await Promise.all(run.mock.results.map(({ value }) => value))
        await new Promise((resolve) => setTimeout(resolve, 5))
      }
      await housekeeper.stop()
      calls.push(run.mock.calls.length)
    }
    expect(calls).toEqual([1, 0])
  })
})

test('a survey says what the space is for', async () => {
  const repo = await opened()
  const [root, pin, old] = await many(3, () => own(repo))
  await Promise.all([own(repo), fetched(repo)])
  await Promise.all([repo.roots.set('mfs', root), repo.pins.add(pin), repo.history.record('mfs', old)])
  const tens = Object.entries(await survey(repo, [], Infinity)).map(([what, bytes]) => [what, Math.round(bytes / KB)])
  expect(Object.fromEntries(tens)).toEqual({ own: 10, pinned: 10, history: 10, cache: 10, garbage: 10 })
})

test('bytes that are stored again do not count on a copy that has rotted unseen, and gc keeps the sound one', async () => {
  const dir = temporaryDirectory()
  const bytes = randomBytes(200 * KB)
  const first = await opened(dir)
  await first.pins.add(await own(first, bytes))
  await first.blocks.own.release()
  flipBitOf(dir, bytes.subarray(500, 540))
  const repo = await opened(dir)
  const cid = await own(repo, bytes)
  await collect(repo)
  expect([(await repo.blocks.get(cid)).equals(bytes), repo.index.copies(multihashOf(cid)).length]).toEqual([true, 1])
})

test('an index that could not be read, or mended, is mended once the disk works again', async () => {
  const dir = temporaryDirectory()
  const writer = await opened(dir)
  const cid = await own(writer)
  await writer.close()
  const faulty = new FaultyDisk(dir)
  const repo = await opened(dir, { disk: faulty.disk })
  faulty.failAt(1, 'EIO', { lasting: true, reads: true })
  await repo.blocks.tryGet(cid).catch(() => {})
  await repo.blocks.healing
  faulty.mend()
  expect(await repo.blocks.get(cid)).toHaveLength(10 * KB)
})

test('a repair keeps a block of which only the frame is damaged', async () => {
  const dir = temporaryDirectory()
  const repo = await opened(dir)
  const bytes = randomBytes(KB)
  const cid = await own(repo, bytes)
  await repo.blocks.own.release()
  flipBitOf(dir, Buffer.from(cid.slice(-8), 'latin1'))
  expect((await verifyBlocks(repo, false, () => {})).damaged.size).toBe(1)
  expect((await verifyBlocks(repo, true, () => {})).damaged.size).toBe(0)
  await collectGarbage(repo, { inUse: async () => [cid] })
  expect(await repo.blocks.get(cid)).toEqual(bytes)
})

test('a pack that was lost and comes back from a backup is read again', async () => {
  const dir = temporaryDirectory()
  const repo = await opened(dir)
  const cid = await own(repo)
  await repo.blocks.own.release()
  const [pack] = packsIn(dir)
  renameSync(pack, `${pack}.away`)
  expect(here(await opened(dir), [cid])).toEqual([false])
  renameSync(`${pack}.away`, pack)
  expect(here(await opened(dir), [cid])).toEqual([true])
})

test('the index stays a few files however many processes add to it, and has every block', async () => {
  const dir = temporaryDirectory()
  const repos = [await opened(dir), await opened(dir)]
  const cids = []
  for (let round = 0; round < 100; round++) {
    const repo = repos[round % 2]
    cids.push(...(await many(1 + (round % 7) * 9, () => own(repo, randomBytes(8)))))
    await repo.blocks.sync()
    repo.index.refresh()
  }
  for (const repo of repos) await repo.index.close()
  expect(here(await opened(dir), cids)).not.toContain(false)
  expect(readdirSync(repos[0].paths.index).length).toBeLessThan(20)
})

test.each([
  [0x6969, 'NFS'],
  [0xff534d42 | 0, 'SMB'],
  [0xef53, undefined],
])('a filesystem of type %i is the network one %s', (type, name) => expect(networkFilesystemOfType(type)).toBe(name))

test('holding a tree shows what another process has collected since this one last looked', async () => {
  const dir = temporaryDirectory()
  const collector = await opened(dir)
  const cid = await own(collector)
  await collector.blocks.sync()
  const repo = await opened(dir)
  await collect(collector)
  expect(await repo.blocks.withLease((hold) => hold(cid).then(() => here(repo, [cid])))).toEqual([false])
})

test('many small packs are joined', async () => {
  const dir = temporaryDirectory()
  const writers = await Promise.all(Array.from({ length: 20 }, () => opened(dir)))
  const cids = await Promise.all(writers.map((writer) => own(writer)))
  for (const [at, writer] of writers.entries()) await writer.pins.add(cids[at]).then(() => writer.blocks.own.release())
  expect(packsIn(dir).length).toBe(20)
  await collect(writers[0])
  expect([packsIn(dir).length, here(writers[0], cids).includes(false)]).toEqual([1, false])
})

test('a process that outlives a collection does not bring back the entries of what it removed', async () => {
  const dir = temporaryDirectory()
  const collector = await opened(dir)
  const garbage = await own(collector)
  await collector.blocks.own.release()
  const idle = await opened(dir)
  await collect(collector)
  await collector.index.purge(() => false)
  await idle.index.purge(() => false)
  const warn = vi.fn()
  expect([here(await opened(dir, { log: { warn, debug() {} } }), [garbage]), warn.mock.calls]).toEqual([[false], []])
})

test('History.Keep protects the last version of a tree that is gone only for its time', async () => {
  const repo = await Repo.open(temporaryDirectory())
  onTestFinished(() => repo.close())
  const { cid } = await new Dag(repo.blocks).putRaw(Buffer.alloc(9000, 'tree'))
  await repo.blocks.sync()
  await repo.history.record('ipns-gone', cid)
  utimesSync(join(repo.paths.history, 'ipns-gone'), 1, 1)
  const collect = () => collectGarbage(repo, { inUse: async () => [], historyKeepMs: 60_000 })
  repo.history.noteEnd('ipns-gone')
  expect(await collect()).toMatchObject({ removedVersions: 0 })
  await repo.history.drop([])
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 61_000 })
  onTestFinished(() => vi.useRealTimers())
  utimesSync(join(repo.paths.history, 'ipns-gone'), new Date(), new Date())
  expect(await collect()).toMatchObject({ removedVersions: 1, removedBlocks: 1 })
})

test('the last version of a tree that is gone gives way before newer ones of another', async () => {
  const repo = await Repo.open(temporaryDirectory())
  onTestFinished(() => repo.close())
  const record = async (root, size) => {
    const { cid } = await new Dag(repo.blocks).putRaw(randomBytes(size))
    await repo.blocks.sync().then(() => repo.history.record(root, cid))
  }
  await record('ipns-gone', 900_000)
  repo.history.noteEnd('ipns-gone')
  await sleep(20)
  for (let count = 0; count < 3; count++) await record('mfs', 100)
  await collectGarbage(repo, { inUse: async () => [], goal: { bytes: 100_000, spareBytes: 0, cacheOnly: false } })
  expect(repo.history.all().map(({ root }) => root)).toEqual(['mfs', 'mfs', 'mfs'])
})

test('another process still finds moved blocks while the collector cannot write where they are', async () => {
  const dir = temporaryDirectory()
  const disk = { ...systemDisk }
  const repo = await Repo.open(dir, { disk })
  onTestFinished(() => repo.close())
  const dag = new Dag(repo.blocks)
  const bytes = randomBytes(9000)
  const [{ cid }] = [await dag.putRaw(bytes), await dag.putRaw(randomBytes(90_000))]
  await repo.blocks.own.release()
  const reader = await Repo.open(dir)
  onTestFinished(() => reader.close())
  disk.space = (path) => ({ ...systemDisk.space(path), free: 200_000 })
  const flush = vi.spyOn(repo.index, 'flush').mockRejectedValue(new Error('ENOSPC'))
  vi.spyOn(repo.index, 'purge').mockRejectedValue(new Error('ENOSPC'))
  expect(await collectGarbage(repo, { inUse: async () => [cid] })).toMatchObject({ removedBlocks: 1 })
  expect(repo.index.isOnDisk).toBe(false)
  reader.index.refresh()
  expect((await reader.blocks.get(cid)).equals(bytes)).toBe(true)
  flush.mockRestore()
  await repo.index.flush()
  let entries = 0
  for (const name of readdirSync(repo.paths.index).filter((name) => name.endsWith('.run')))
    entries += Number(/"count":(\d+)/.exec(readFileSync(join(repo.paths.index, name), 'latin1'))[1])
  expect([entries, repo.index.isOnDisk]).toEqual([1, true])
})

test('bytes that gc dropped are stored again, though the index was refreshed while its old files went', async () => {
  const disk = { ...systemDisk }
  const repo = await Repo.open(temporaryDirectory(), { disk })
  onTestFinished(() => repo.close())
  const dag = new Dag(repo.blocks)
  const bytes = randomBytes(500)
  const [kept, { cid }] = [await dag.putRaw(randomBytes(900_000)), await dag.putRaw(bytes)]
  await repo.blocks.sync()
  disk.remove = (path) => {
    if (path.endsWith('.run')) repo.index.refresh()
    return systemDisk.remove(path)
  }
  await collectGarbage(repo, { inUse: async () => [kept.cid] })
  await dag.putRaw(bytes)
  await repo.blocks.sync()
  repo.index.refresh()
  expect(await repo.blocks.tryGet(cid)).toEqual(bytes)
})

test('a send to Kubo keeps its version while it lasts, and nothing else', async () => {
  const repo = await opened()
  const version = await own(repo)
  await repo.blocks.sync()
  let meanwhile = []
  const run = async () => {
    const garbage = await own(repo)
    await collect(repo)
    meanwhile = here(repo, [version, garbage])
    return { Keys: { pinned: { Name: 'cidfs-latest' } } }
  }
  await sendVersion(
    { repo, store: repo.blocks, kubo: { run } },
    { root: 'mfs', cid: version },
    undefined,
    async () => {},
  )
  await collect(repo)
  expect([meanwhile, here(repo, [version]), repo.roots.isSent(version)]).toEqual([[true, false], [false], true])
})

test('a collection leaves room for a removal, though it be asked for when little is left', async () => {
  const repo = await opened()
  const drain = async (goal) => {
    await collect(repo, goal, {
      inUse: async () => {
        while (repo.space.spend(100 * KB, 'collect'));
        left.push(repo.space.reserved())
        return []
      },
    })
  }
  const left = []
  await drain(undefined)
  vi.spyOn(repo.space, 'restore').mockImplementation(() => {})
  for (const goal of [
    { bytes: 0, spareBytes: 0, cacheOnly: false },
    { bytes: 0, spareBytes: 0, cacheOnly: false },
    undefined,
  ])
    await drain(goal)
  expect(left).toEqual([512 * 1024, 512 * 1024, 512 * 1024, 512 * 1024])
})
