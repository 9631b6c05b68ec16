import { randomBytes } from 'node:crypto'
import { appendFileSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setImmediate, setTimeout as sleep } from 'node:timers/promises'
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest'
import { DurableTree } from '../../src/mfs/commit.js'
import { JournalFile } from '../../src/mfs/journal/file.js'
import { Pieces } from '../../src/mfs/pieces.js'
import { Tree } from '../../src/mfs/tree.js'
import { checkRepo } from '../../src/operations/fsck.js'
import { Repo } from '../../src/repo/repo.js'
import { holdCommitted } from '../../src/session/history-paths.js'
import { putFileBlock } from '../../src/unixfs/file-blocks.js'
import { readWhole } from '../../src/unixfs/file-reader.js'
import { writeContent } from '../../src/unixfs/file-writer.js'
import { resolvePath } from '../../src/unixfs/path.js'
import { ROOT_ID } from '../../src/vfs/inode-table.js'
import { FaultyDisk, writeImage } from '../support/faulty-disk.js'
import { memoryDag, openTree, V0 } from '../support/memory.js'
import { flipBitOf, temporaryDirectory, whatIsBroken } from '../support/repo.js'
import { ModelMount } from '../vfs/model.js'
import { make } from './support.js'

const MiB = 1024 * 1024

beforeEach(() => vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] }))
afterEach(() => vi.useRealTimers())

async function mounted(files = new Map(), { spoil, ...options } = {}) {
  const repo = temporaryDirectory()
  writeImage(repo, files)
  spoil?.(repo)
  const disk = new FaultyDisk(repo)
  const m = new ModelMount({ repo, attribs: 'maximal', offline: true, ...options }, { disk: disk.disk })
  await m.mount()
  onTestFinished(() => m.unmount())
  const node = (handle) => m.vfs.file(handle).node
  const read = async (name) => Buffer.concat(await node(await m.open([name])).read(0, 99 * MiB))
  return Object.assign(m, { repo, disk, node, contentOf: read })
}

const journalOf = (repo) => join(repo, 'journals', readdirSync(join(repo, 'journals')).at(-1))

/** A committed file of 3 MiB, open. */
async function withLargeFile() {
  const m = await mounted()
  const [handle, bytes] = [await m.open(['f']), randomBytes(3 * MiB)]
  await m.write(handle, 0, bytes)
  await m.durable.commit()
  const write = (at, text) => {
    bytes.write(text, at)
    return m.write(handle, at, Buffer.from(text))
  }
  return { m, file: m.node(handle), bytes, write }
}

describe('fsync', () => {
  test('of a small write stores little, with one flush that concurrent calls share', async () => {
    const { m, file, bytes, write } = await withLargeFile()
    const [flush, packs] = [vi.spyOn(m.disk.disk, 'sync'), m.session.repo.space.used()]
    await write(MiB + 5, 'small')
    await Promise.all([file.sync(), file.sync(), file.sync()])
    expect([flush.mock.calls.length, m.session.repo.space.used()]).toEqual([1, packs])
    expect(m.durable.journalBytes).toBeLessThan(2000)
    expect((await (await mounted(m.disk.image('power'))).contentOf('f')).equals(bytes)).toBe(true)
  })

  test('of a large sequential write leaves the full chunks out of the journal', async () => {
    const m = await mounted()
    const [handle, bytes] = [await m.open(['f']), randomBytes(4 * MiB + 10)]
    await m.write(handle, 0, bytes)
    await m.node(handle).sync()
    expect(m.durable.journalBytes).toBeLessThan(3000)
    expect((await (await mounted(m.disk.image('power'))).contentOf('f')).equals(bytes)).toBe(true)
  })

  test('frees the memory of what it wrote, and a flipped bit there is EIO', async () => {
    const { m, file, write } = await withLargeFile()
    await write(9, 'precious')
    await file.sync()
    expect(m.durable.tree.load.bufferedBytes).toBe(0)
    const whole = readFileSync(journalOf(m.repo), 'latin1')
    writeFileSync(journalOf(m.repo), whole.replace('precious', 'pRecious'), 'latin1')
    await expect(file.read(0, 100)).rejects.toMatchObject({ code: 'EIO' })
    writeFileSync(journalOf(m.repo), whole, 'latin1')
  })
})

describe('unasked', () => {
  test('an edit outlives a killed server once the tree has been idle for a moment', async () => {
    const { m, bytes, write } = await withLargeFile()
    await write(0, 'idle')
    await vi.advanceTimersByTimeAsync(5)
    expect((await (await mounted(m.disk.image('kill'))).contentOf('f')).equals(bytes)).toBe(true)
  })

  test('a busy file is durable within five seconds and stays unfolded, and is committed once it is quiet', async () => {
    const { m, bytes, write } = await withLargeFile()
    const [root, first] = [m.durable.committed, Buffer.from(bytes.subarray(0, 4))]
    for (let at = 0; at < 5; at++) {
      await write(at * 4, 'busy')
      await vi.advanceTimersByTimeAsync(1000)
    }
    const found = await (await mounted(m.disk.image('power'))).contentOf('f')
    expect([m.durable.committed, found.toString('latin1', 0, 4), first.toString()]).toEqual([
      root,
      'busy',
      expect.not.stringMatching('busy'),
    ])
    await vi.waitFor(() => vi.advanceTimersByTimeAsync(1000).then(() => expect(m.durable.journalBytes).toBe(0)), 60_000)
    expect(m.durable.committed).not.toBe(root)
  })
})

test('a write goes on while its file is being folded', async () => {
  const { m, file, bytes, write } = await withLargeFile()
  await write(7, 'before')
  const { store } = m.session.dag
  const put = store.put.bind(store)
  let resume
  const stalled = new Promise((resolve) => {
    vi.spyOn(store, 'put').mockImplementationOnce((...args) => {
      resolve()
      return new Promise((go) => {
        resume = go
      }).then(() => put(...args))
    })
  })
  const folding = file.body.fold()
  await stalled
  await write(9, 'during')
  await file.sync()
  resume()
  await folding
  expect((await m.contentOf('f')).equals(bytes)).toBe(true)
  expect((await (await mounted(m.disk.image('power'))).contentOf('f')).equals(bytes)).toBe(true)
})

describe('a journal of three synced writes', () => {
  async function threeWrites() {
    const { m, file, write } = await withLargeFile()
    for (const word of ['first', 'secnd', 'third']) await write(0, word).then(() => file.sync())
    return m.disk.image('power')
  }
  const spoilWord = (word) => (repo) =>
    writeFileSync(journalOf(repo), readFileSync(journalOf(repo), 'latin1').replace(word, 'WRONG'), 'latin1')
  const outcome = async (spoil) => {
    const m = await mounted(await threeWrites(), { spoil })
    const { damagedPaths } = await checkRepo(m.session.repo, false, () => {})
    return [(await m.contentOf('f')).toString('latin1', 0, 5), m.warnings, damagedPaths.map(({ path }) => path)]
  }

  test('drops a torn tail without a word', async () => {
    expect(await outcome(spoilWord('third'))).toEqual(['secnd', [], []])
    expect(await outcome((repo) => appendFileSync(journalOf(repo), randomBytes(99)))).toEqual(['third', [], []])
  })

  test('stops at damage in the middle, and reports it', async () => {
    expect(await outcome(spoilWord('secnd'))).toEqual([
      'first',
      [expect.stringContaining('is damaged at byte')],
      [expect.stringMatching(/\.damaged$/)],
    ])
  })

  test('that is damaged is kept byte for byte, though it is synced again', async () => {
    const dir = temporaryDirectory()
    writeImage(dir, await threeWrites())
    spoilWord('secnd')(dir)
    const [path, before] = [journalOf(dir), readFileSync(journalOf(dir), 'latin1')]
    const repo = await Repo.open(dir)
    const durable = await DurableTree.open(repo, 'mfs', await openTree({ dag: memoryDag(repo.blocks) }))
    await durable.sync()
    await durable.abandon().then(() => repo.close())
    expect(readFileSync(`${path}.damaged`, 'latin1')).toBe(before)
  })

  test('reports damage to what the last sync covered, after the server was killed', async () => {
    const { m, file, write } = await withLargeFile()
    await write(0, 'first').then(() => file.sync())
    const { warnings } = await mounted(m.disk.image('kill'), { spoil: spoilWord('first') })
    expect(warnings).toEqual([expect.stringContaining('is damaged at byte')])
  })

  test('is left alone while the root pointer is damaged', async () => {
    let [pointer, right] = []
    const spoil = (repo) => {
      pointer = join(repo, 'roots/mfs')
      right = readFileSync(pointer, 'latin1')
      writeFileSync(pointer, right.slice(0, 20) + (right[20] === 'a' ? 'b' : 'a') + right.slice(21))
    }
    await expect(mounted(await threeWrites(), { spoil })).rejects.toThrow('the root of mfs')
    writeFileSync(pointer, right)
    const mended = await mounted(new FaultyDisk(join(pointer, '../..')).image('kill'))
    expect((await mended.contentOf('f')).toString('latin1', 0, 5)).toBe('third')
  })

  test('is set aside, and not replayed, when the root has been moved away', async () => {
    const m = await mounted(await threeWrites(), { spoil: (repo) => rmSync(join(repo, 'roots/mfs')) })
    expect([await m.describe(), m.warnings]).toEqual([
      [{ path: [], mode: 0o755 }],
      [expect.stringContaining('does not go on from')],
    ])
  })
})

test('a journal gives the CID of its own mount under a narrower schema and another profile', async () => {
  const m = await mounted()
  await m.write(await m.open(['a']), 0, randomBytes(300_000))
  await m.link(['a'], ['b'])
  await m.durable.sync()
  const other = await mounted(m.disk.image('power'), { attribs: 'minimal', profile: 'unixfs-v0-2015' })
  expect(other.durable.committed).toBe(await m.durable.commit())
})

test('a grafted file never passes for the one that it replaced, though they are equal', async () => {
  const m = await mounted()
  await m.mkdir(['d'])
  await m.open(['d', 'f'])
  const seen = new Set()
  for (let round = 0; round < 3; round++) {
    seen.add((await m.identities([['d', 'f']]))['d/f'].ino)
    await m.graft(['d'], ['d'])
  }
  expect(seen.size).toBe(3)
})

test('a file that was saved as editors do is never empty in a version, or in what is published', async () => {
  const m = await mounted()
  const [handle, bytes] = [await m.open(['doc']), randomBytes(100_000)]
  await m.write(handle, 0, bytes)
  await m.node(handle).sync()
  await m.durable.checkpoint()
  const sizeIn = async (root) => (await resolvePath(m.session.dag, root, ['doc'])).content.size
  expect(await sizeIn(m.session.repo.history.all()[0].cid)).toBe(100_000)
  const published = []
  m.durable.afterCommit = async (cid) => published.push(await sizeIn(cid))
  await m.write(handle, 100_000, bytes)
  await m.durable.checkpoint()
  expect(published).toEqual([200_000])
})

test('fsync flushes the leaves of a file whose root was stored already', async () => {
  const { m, file, bytes } = await withLargeFile()
  await m.truncate(await m.open(['f']), 0)
  await m.durable.commit()
  await m.session.repo.blocks.own.release()
  flipBitOf(m.repo, bytes.subarray(0, 64))
  const append = vi.spyOn(m.session.repo.blocks.own, 'append')
  vi.advanceTimersByTime(2000)
  await file.write(0, bytes)
  await file.seal()
  await file.sync()
  expect([append.mock.calls.length, m.session.repo.blocks.own.pending.size]).toEqual([1, 0])
})

test('a copy does not share fetched blocks that could not be stored', async () => {
  const m = await mounted()
  const bytes = randomBytes(999)
  const { cid } = await memoryDag().putRaw(bytes)
  await m.session.repo.cache(cid, bytes)
  const source = (await Tree.open({ ...m.session.treeOptions(), readOnly: true }, cid)).root
  const copy = m.node(await m.open(['copy']))
  m.disk.failAt(1, 'EIO', { reads: false })
  expect(await copy.share(0, source, 0, 999)).toBeUndefined()
})

test('a commit beside a writer that outruns the fold gives a state that the tree had, and freezes nothing for it', async () => {
  const m = await mounted(new Map([['config', JSON.stringify({ Import: { UnixFSChunker: 'size-1024' } })]]))
  await m.mkdir(['d'])
  const [handle, bytes] = [await m.open(['d', 'f']), randomBytes(40 * 1024)]
  await m.write(handle, 0, bytes)
  await m.link(['d', 'f'], ['twin'])
  await m.durable.commit()
  const states = []
  const scatter = async () => {
    for (let at = 0; at < bytes.length; at += 1024) await m.write(handle, at, Buffer.of(++bytes[at] & 255))
    states.push(bytes.toString('hex'))
  }
  await scatter()
  // Each fold stores its last block only once the writer has been through the whole file again.
  const { dag } = m.session
  const put = dag.store.put.bind(dag.store)
  const spy = vi.spyOn(dag.store, 'put').mockImplementation(async (cid, block) => {
    if (block.length > 1500 && m.node(handle).body.isFolding) await scatter()
    return put(cid, block)
  })
  const root = await m.durable.commit()
  spy.mockRestore()
  for (const path of [['d', 'f'], ['twin']]) {
    expect((await readWhole(dag, (await resolvePath(dag, root, path)).content)).toString('hex')).toBe(states[1])
  }
  expect(states.length).toBe(3)
})

test('a file that cannot be folded is named, and stops no other from being saved', async () => {
  const m = await mounted()
  const [handle, bytes] = [await m.open(['hurt']), randomBytes(9000)]
  await m.write(handle, 0, bytes)
  await m.durable.commit()
  await m.write(handle, 5, Buffer.from('edit'))
  await m.durable.sync()
  const after = await mounted(m.disk.image('power'), { spoil: (repo) => flipBitOf(repo, bytes.subarray(99, 140)) })
  await after.write(await after.open(['other']), 0, Buffer.from('fine'))
  await after.durable.sync()
  await expect(after.durable.commit()).rejects.toThrow('cannot store the changes to "/hurt"')
  expect(
    String(
      await (
        await mounted(after.disk.image('power'), { spoil: (repo) => flipBitOf(repo, bytes.subarray(199, 240)) })
      ).contentOf('other'),
    ),
  ).toBe('fine')
})

test('a save that paused half way is whole in the next version', async () => {
  const m = await mounted()
  const handle = await m.open(['tmp'])
  await m.write(handle, 0, randomBytes(50_000))
  await m.durable.checkpoint()
  await m.write(handle, 50_000, randomBytes(50_000))
  await m.rename(['tmp'], ['doc'])
  await m.durable.checkpoint()
  expect((await resolvePath(m.session.dag, m.durable.committed, ['doc'])).content.size).toBe(100_000)
})

test('gc keeps the chunks of a fold that begins while it asks what is in use', async () => {
  const m = await mounted(new Map([['config', Buffer.from('{"Import":{"UnixFSChunker":"size-16"}}')]]))
  const [{ durable, session }, handle] = [m, await m.open(['f'])]
  const [{ tree }, { own }, stalled] = [durable, session.repo.blocks, []]
  const stall = () => new Promise((resume) => stalled.push(resume))
  const once = (object, method, stand) => {
    const real = object[method].bind(object)
    vi.spyOn(object, method).mockImplementationOnce((...args) => stand(() => real(...args)))
  }
  await m.write(handle, 0, randomBytes(160))
  await durable.commit()
  // This chunk is in a pack that is about to be swept, and in no journal.
  once(own, 'release', async (release) => {
    await m.write(handle, 0, randomBytes(16))
    await m.write(handle, 35, randomBytes(3))
    await tree.settle()
    return release()
  })
  let fold
  once(durable, 'inUse', async (inUse) => {
    tree.track(stall)
    const trees = inUse()
    once(tree.dag.store, 'put', (put) => stall().then(put))
    fold = m.node(handle).body.fold()
    while (stalled.length < 2) await setImmediate()
    await m.write(handle, 0, randomBytes(16))
    stalled[0]()
    await sleep(100)
    stalled[1]()
    return trees
  })
  await durable.together(() => m.owner.collect({ bytes: 0, spareBytes: 0, cacheOnly: false }))
  await fold
  await m.write(handle, 70, randomBytes(3))
  await durable.checkpoint()
  expect(await whatIsBroken(session.repo)).toEqual([])
})

test('a root is committed again if gc has dropped it before it could be held', async () => {
  const m = await mounted()
  await m.write(await m.open(['f']), 0, randomBytes(5000))
  const hold = vi.fn().mockImplementationOnce(async () => {
    await m.write(await m.open(['f']), 0, randomBytes(5000))
    await m.owner.collect()
  })
  const { root } = await holdCommitted(m.session.repo, hold, async () => ({ root: await m.durable.commit() }))
  expect([root, hold.mock.lastCall]).toEqual([m.durable.committed, [root]])
})

test('what umount asks for waits for changes that are already on their way to the journal', async () => {
  const m = await mounted()
  await m.write(await m.open(['f']), 0, Buffer.from('data'))
  void m.durable.handOver()
  while (!m.durable.changes.isEmpty) await null
  await m.owner.handOverAll()
  expect(String(await (await mounted(m.disk.image('kill'))).contentOf('f'))).toBe('data')
})

test('a journal of many small syncs is padded, and still replays to its end with no warning', async () => {
  const { m, file, bytes, write } = await withLargeFile()
  for (let at = 0; at < 40; at++) await write(at * 5000, `edit ${at}`).then(() => file.sync())
  expect(readFileSync(journalOf(m.repo)).length).toBeGreaterThan(m.durable.journalBytes + 100_000)
  const after = await mounted(m.disk.image('power'))
  expect([(await after.contentOf('f')).equals(bytes), after.warnings]).toEqual([true, []])
})

test('quick flushes come to be made in place, until one is slow', async () => {
  const { m, file, write } = await withLargeFile()
  const inPlace = vi.spyOn(m.disk.disk, 'syncNow')
  const edit = () => write(0, 'edit').then(() => file.sync())
  while (inPlace.mock.calls.length === 0) await edit()
  inPlace.mockImplementationOnce(() => vi.advanceTimersByTime(5))
  for (let left = 10; left > 0; left--) await edit()
  expect(inPlace).toHaveBeenCalledTimes(2)
})

test.each(['unlink', 'removeTree'])('the ctime that %s gives a linked file lasts under all its names', async (how) => {
  const m = await mounted()
  await m.close(await m.open(['a']))
  for (const name of 'bc') await m.link(['a'], [name])
  await m.unmount()
  await m.mount()
  await m.open(['b'])
  await sleep(5)
  await m[how](['c'])
  const before = await m.identities([['b']])
  await m.durable.sync()
  const after = await mounted(m.disk.image('power'))
  expect(Object.values(await after.identities([['a']]))).toEqual(Object.values(before))
})

test('a read that fails once costs no inode number', async () => {
  const m = await mounted()
  await m.mkdir(['d'])
  await m.open(['d', 'f'])
  await m.durable.commit()
  const before = await m.identities([['d'], ['d', 'f']])
  for (let n = 1; n <= 12; n++) {
    const again = await mounted(m.disk.image('power'))
    again.disk.failAt(n, 'EIO')
    await again.identities([['d', 'f']]).catch(() => {})
    again.disk.mend()
    expect(await again.identities([['d'], ['d', 'f']])).toEqual(before)
  }
})

test('what a new server shows and syncs outlasts a power cut, though the last flush of the old one failed', async () => {
  const { m, file, write } = await withLargeFile()
  await write(0, 'first').then(() => file.sync())
  await write(0, 'secnd').then(m.durable.handOver)
  m.disk.failAt(1, 'EIO', { lasting: true, reads: false })
  await expect(file.sync()).rejects.toThrow('EIO')
  await expect(m.owner.closeOrAbandon()).rejects.toThrow('EIO')
  m.owner = undefined
  m.disk.mend()

  const next = await DurableTree.open(m.session.repo, 'mfs', m.durable.tree)
  const shown = Buffer.concat(await (await next.tree.find(['f'])).read(0, 5)).toString()
  await next.sync()
  const files = m.disk.image('power')
  await next.abandon()
  expect((await (await mounted(files)).contentOf('f')).toString('latin1', 0, 5)).toBe(shown)
})

test('a linked file in a grafted tree keeps its number when a crash follows the loss of its first name', async () => {
  const m = await mounted()
  await m.mkdir(['d'])
  await m.open(['d', 'a'])
  await m.link(['d', 'a'], ['d', 'b'])
  await m.graft(['d'], ['copy'])
  await m.durable.commit()
  const before = (await m.identities([['copy', 'b']]))['copy/b'].ino
  await m.unlink(['copy', 'a'])
  await m.durable.sync()
  const after = await (await mounted(m.disk.image('power'))).identities([['copy', 'b']])
  expect(after['copy/b'].ino).toBe(before)
})

test('an edit of the ledger alone is counted in what the next commit must store', async () => {
  const m = await mounted()
  await m.mkdir(['d'])
  for (let at = 0; at < 300; at++) await m.symlink(['d', String(at)])
  await m.durable.commit()
  const { tree } = m.durable
  await (await tree.find(['d', '0'])).setAttributes({ atime: { secs: 1, nsecs: 0 } })
  const [{ next }, before] = [tree.debt, m.session.repo.space.used()]
  await m.durable.commit()
  const stored = m.session.repo.space.used() - before
  expect(stored).toBeGreaterThan(10_000)
  expect(next).toBeGreaterThan(stored)
})

test('a file that is cut short again and again owes its last chunk once', async () => {
  const { m, file, write } = await withLargeFile()
  for (let round = 0; round < 100; round++)
    await write((2.9 * MiB) >>> 0, 'tail').then(() => file.truncate((2.9 * MiB) >>> 0))
  expect(m.durable.tree.debt.next).toBeLessThan(MiB)
})

test('a tree and an owner that have closed write nothing more, though an edit was left in the journal', async () => {
  const { m, bytes, write } = await withLargeFile()
  await write(9, 'edit')
  const { owner, durable } = m
  vi.spyOn(m.session.repo.space, 'require').mockImplementation(() => {
    throw m.session.repo.space.full()
  })
  await write(MiB + 9, 'edit')
  await owner.close()
  m.owner = undefined
  await expect(durable.checkpoint()).rejects.toThrow('closed')
  await expect(owner.collect()).rejects.toThrow('is ending')
  await expect(owner.tree('mfs')).rejects.toThrow('is ending')
  expect((await (await mounted(m.disk.image('kill'))).contentOf('f')).equals(bytes)).toBe(true)
})

test('a copy into a foreign file on a full disk falls back on writing, and waits for no collection', async () => {
  const { m, file } = await withLargeFile()
  const { dag, repo } = m.session
  const { cid } = await writeContent(dag, V0, [randomBytes(MiB)])
  await m.commands.graft({ root: 'mfs', names: ['foreign'], cid, replace: false })
  const target = m.node(await m.open(['foreign']))
  const claim = vi.spyOn(repo.space, 'tryClaim').mockReturnValue(false)
  repo.space.makeRoom = vi.fn(async () => {})
  expect([await target.share(0, file, 0, MiB), repo.space.makeRoom.mock.calls]).toEqual([undefined, []])
  claim.mockRestore()
})

test('a cut on a chunk boundary owes the branches that it stores again', async () => {
  const m = await mounted()
  const file = m.node(await m.open(['f']))
  await file.truncate(1024 * MiB)
  await m.durable.commit()
  await file.truncate(1000 * MiB)
  const [{ next }, before] = [m.durable.tree.debt, m.session.repo.space.used()]
  await m.durable.commit()
  const stored = m.session.repo.space.used() - before
  expect(stored).toBeGreaterThan(40_000)
  expect(next).toBeGreaterThan(stored)
})

test('an edit that is damaged in the journal stays EIO, is named, and keeps no other from being saved', async () => {
  const { m, file, bytes, write } = await withLargeFile()
  await write(9, 'precious').then(() => file.sync())
  await write(MiB, 'sound').then(() => file.sync())
  writeFileSync(journalOf(m.repo), readFileSync(journalOf(m.repo), 'latin1').replace('precious', 'pRecious'), 'latin1')
  await expect(file.read(0, 99)).rejects.toMatchObject({ code: 'EIO' })
  await m.write(await m.open(['other']), 0, Buffer.from('fine'))
  await m.durable.sync()

  const after = await mounted(m.disk.image('power'))
  const broken = async () => (await whatIsBroken(after.session.repo)).map(({ path }) => path)
  expect([String(await after.contentOf('other')), await broken()]).toEqual(['fine', ['/mfs/f']])
  await expect(after.contentOf('f')).rejects.toMatchObject({ code: 'EIO' })
  await after.write(await after.open(['f']), 9, Buffer.from('precious'))
  await after.durable.commit()
  expect([(await after.contentOf('f')).equals(bytes), await broken()]).toEqual([true, []])
})

describe('a file with an edit that was lost in the journal', () => {
  async function withLostEdit() {
    const made = await withLargeFile()
    const { m, file, write } = made
    await write(9, 'precious').then(() => file.sync())
    writeFileSync(
      journalOf(m.repo),
      readFileSync(journalOf(m.repo), 'latin1').replace('precious', 'pRecious'),
      'latin1',
    )
    return made
  }

  test('has its other chunks folded, and is in no version until it is whole', async () => {
    const { m, file, bytes, write } = await withLostEdit()
    const root = m.durable.committed
    await write(500, 'beside')
    for (let at = 0; at < 300; at++) await write(MiB + at * 5000, 'elsewhere')
    await expect(m.durable.commit()).rejects.toThrow('an edit is lost')
    expect([m.durable.tree.load.pieces, file.body.draft.unstoredBytes]).toEqual([
      1,
      'precious'.length + 'beside'.length,
    ])
    await m.durable.sync()
    const { dag } = m.session
    const contentIn = async (cid) => (await resolvePath(dag, cid, ['f'])).content.cid
    const folded = await contentIn(root)
    expect(await contentIn(m.durable.committed)).toBe(folded)
    await m.owner.collect()

    const after = await mounted(m.disk.image('power'))
    await after.open(['other'])
    await after.durable.checkpoint()
    expect((await resolvePath(after.session.dag, after.durable.committed, ['f'])).content.cid).toBe(folded)
    await after.write(await after.open(['f']), 9, Buffer.from('precious'))
    await after.durable.commit()
    expect((await after.contentOf('f')).equals(bytes)).toBe(true)
  })

  test('is named by the path that it has after a rename', async () => {
    const { m } = await withLostEdit()
    await m.durable.checkpoint()
    await m.mkdir(['d'])
    await m.rename(['f'], ['d', 'g'])
    await m.rename(['d'], ['e'])
    await m.durable.sync()
    const paths = (await whatIsBroken(m.session.repo)).map(({ path }) => path)
    expect(paths.filter((path) => path.startsWith('/mfs'))).toEqual(['/mfs/e/g'])
  })

  test('can have its sound ranges copied', async () => {
    const { m, file } = await withLostEdit()
    expect(await m.node(await m.open(['copy'])).share(0, file, MiB, 4096)).toBe(undefined)
  })

  test('takes no edit of another chunk that is damaged', async () => {
    const { m, bytes } = await withLostEdit()
    await expect(m.durable.commit()).rejects.toThrow('an edit is lost')
    await m.durable.sync()
    const spoil = (repo) => flipBitOf(repo, bytes.subarray(2 * MiB, 2 * MiB + 40))
    const after = await mounted(m.disk.image('power'), { spoil })
    spoil(m.repo)
    for (const each of [m, after]) {
      each.session.dag.clearCaches()
      const writing = each.write(await each.open(['f']), 2 * MiB + 99, Buffer.from('x'))
      await expect(writing).rejects.toThrow(/^block bafk/)
    }
  })

  test('refuses its own writes once too many wait in that chunk, but not its cure', async () => {
    const { m, bytes, write } = await withLostEdit()
    for (let at = 0; at < 20_100; at++) await write(100 + at * 2, 'x')
    await expect(m.durable.commit()).rejects.toThrow('an edit is lost')
    await expect(m.write(await m.open(['f']), 50, Buffer.from('x'))).rejects.toThrow('too many edits')
    expect(m.durable.tree.load.pieces).toBeLessThan(10)
    await write(2 * MiB, 'elsewhere')
    await write(9, 'precious')
    await write(50, 'x')
    await m.durable.commit()
    expect((await m.contentOf('f')).equals(bytes)).toBe(true)
  })
})

test('a file that cannot be folded fails no write to another that waits for memory', async () => {
  const { m, file, write } = await withLargeFile()
  await write(9, 'edit')
  await m.unlink(['f'])
  vi.spyOn(file.body, 'fold').mockRejectedValue(new Error('damaged'))
  const other = await m.open(['other'])
  const { tree } = m.durable
  for (let count = 0; count <= 20_000; count++) tree.noteChange(0)
  await m.write(other, 0, Buffer.from('fine'))
  expect(String(await m.contentOf('other'))).toBe('fine')
})

describe('a foreign file with its attributes beside its data', () => {
  async function withForeignFile() {
    const m = await mounted()
    const bytes = randomBytes(200_000)
    const { cid } = await putFileBlock(m.session.dag, 0, bytes, [], { mode: 0o644 })
    await m.commands.graft({ root: 'mfs', names: ['f'], cid, replace: false })
    return { m, bytes, handle: await m.open(['f']) }
  }

  test('stores nothing for a call that a full disk refuses', async () => {
    const { m, handle } = await withForeignFile()
    const { space, blocks } = m.session.repo
    const spies = ['tryClaim', 'canSave', 'mayCache'].map((name) => vi.spyOn(space, name).mockReturnValue(false))
    const before = blocks.own.appendedBytes
    const id = (await m.vfs.lookup(ROOT_ID, 'f')).id
    for (const call of [
      () => m.chmod(handle, 0o600),
      () => m.write(handle, 0, Buffer.from('edit')),
      () => m.truncate(handle, 199_000),
      () => m.vfs.getxattr(id, 'ipfs.content_cid'),
    ])
      await expect(call()).rejects.toMatchObject({ code: 'ENOSPC' })
    expect(blocks.own.appendedBytes).toBe(before)
    for (const spy of spies) spy.mockRestore()
  })

  test('owes that block after a chmod, and is committed though it be damaged by then', async () => {
    const { m, bytes, handle } = await withForeignFile()
    await m.chmod(handle, 0o600)
    expect(m.durable.tree.debt.next).toBeGreaterThan(bytes.length)
    await m.session.repo.blocks.own.release()
    flipBitOf(m.repo, bytes.subarray(0, 40))
    m.session.dag.clearCaches()
    const root = await m.durable.commit()
    const { dag } = m.session
    expect((await readWhole(dag, (await resolvePath(dag, root, ['f'])).content)).equals(bytes)).toBe(true)
  })
})

describe('a journal whose start was damaged while the mount was idle', () => {
  async function withDamagedStart() {
    const made = await withLargeFile()
    const path = journalOf(made.m.repo)
    writeFileSync(path, readFileSync(path, 'latin1').replace('profile', 'pRofile'), 'latin1')
    return { ...made, path }
  }

  test('is reported, and replaced by the next commit', async () => {
    const { m, path } = await withDamagedStart()
    expect(await whatIsBroken(m.session.repo)).toMatchObject([{ path }])
    await m.durable.commit()
    expect(await whatIsBroken(m.session.repo)).toEqual([])
  })

  test('takes no further edit', async () => {
    const { m, file, bytes, write } = await withDamagedStart()
    await write(9, 'precious').then(() => file.sync())
    expect((await (await mounted(m.disk.image('kill'))).contentOf('f')).equals(bytes)).toBe(true)
  })
})

test('a command that is under way when its tree closes fails, and is not called done', async () => {
  const { m, file } = await withLargeFile()
  const { dag } = m.session
  const [{ cid }, load] = [await file.currentRef(), dag.load.bind(dag)]
  vi.spyOn(dag, 'loadNow').mockReturnValueOnce(undefined)
  vi.spyOn(dag, 'load').mockImplementationOnce(async (wanted) => {
    await m.owner.close()
    return load(wanted)
  })
  await expect(m.commands.graft({ root: 'mfs', names: ['x'], cid, replace: false })).rejects.toMatchObject({
    code: 'EROFS',
  })
  m.owner = undefined
})

test('an edit is durable within five seconds beside a long run of others that are to be saved together', async () => {
  const { m, bytes, write } = await withLargeFile()
  await m.durable.together(async () => {
    await write(0, 'note')
    const syncing = vi.spyOn(m.durable, 'sync')
    await vi.advanceTimersByTimeAsync(3000)
    expect(m.durable.journalBytes).toBe(0)
    await vi.advanceTimersByTimeAsync(1900)
    expect(syncing).toHaveBeenCalled()
    await syncing.mock.results[0].value
    expect((await (await mounted(m.disk.image('power'))).contentOf('f')).equals(bytes)).toBe(true)
  })
})

test('a seek that a fold overtakes still finds the data', async () => {
  const { m, file, write } = await withLargeFile()
  await file.allocate(0, MiB, { zero: true, grow: false })
  await write(2 * MiB, 'edit')
  vi.spyOn(m.durable.tree.holes, 'find').mockImplementationOnce(() => file.body.fold().then(() => undefined))
  expect(await file.seek(0, 'data')).toBe(MiB)
})

test.each([
  ['the journal', () => {}],
  ['a commit', (m) => m.durable.changes.giveUp()],
])('an edit that takes %s is durable within five seconds while a new file is being folded', async (_, prepare) => {
  const m = await mounted()
  const slow = m.node(await m.open(['slow']))
  for (let chunk = 0; chunk < 6; chunk++) await slow.write(chunk * MiB, Buffer.from('x'))
  let resume
  const stalled = new Promise((resolve) => {
    resume = resolve
  })
  const spy = vi.spyOn(slow.body, 'fold').mockReturnValue(stalled)
  await vi.advanceTimersByTimeAsync(4100)
  const flush = vi.spyOn(m.durable, 'flush')
  for (const name of ['note', 'later']) {
    await m.write(await m.open([name]), 0, Buffer.from(name))
    prepare(m)
    flush.mockClear()
    await vi.advanceTimersByTimeAsync(4900)
    await flush.mock.results[0].value
    expect(String(await (await mounted(m.disk.image('power'))).contentOf(name))).toBe(name)
  }
  spy.mockRestore()
  resume()
})

test('a root that moved while a file could not be folded is published once that is whole, though it is the same', async () => {
  const { m, file, write } = await withLargeFile()
  m.durable.afterCommit = vi.fn(async () => {})
  await write(9, 'x')
  await m.durable.commit()
  await write(9, 'x')
  await m.open(['new'])
  const spy = vi.spyOn(file.body, 'fold').mockRejectedValue(new Error('no room'))
  m.durable.afterCommit.mockClear()
  await m.durable.checkpoint()
  expect(m.durable.afterCommit).not.toHaveBeenCalled()
  spy.mockRestore()
  const root = m.durable.committed
  expect(await m.durable.commit()).toBe(root)
  expect(m.durable.afterCommit.mock.calls).toEqual([[root]])
})

test.each([
  ['write', (file) => file.write(9, Buffer.from('edit'))],
  ['hole', (file) => file.allocate(9, 20, { zero: true, grow: false })],
])('a damaged chunk with a replayed %s can be written again at once, a page at a time', async (_, edit) => {
  const { m, file, bytes } = await withLargeFile()
  await edit(file).then(() => file.sync())
  m.durable.changes.giveUp()
  await m.durable.sync()
  const after = await mounted(m.disk.image('power'), { spoil: (repo) => flipBitOf(repo, bytes.subarray(99, 140)) })
  const handle = await after.open(['f'])
  for (let at = 0; at < MiB; at += 4096) await after.write(handle, at, bytes.subarray(at, at + 4096))
  await after.durable.commit()
  expect((await after.contentOf('f')).equals(bytes)).toBe(true)
})

test('a write is refused in a damaged chunk that a copy has put over an edited one', async () => {
  const { m, file, bytes } = await withLargeFile()
  const copy = m.node(await m.open(['copy']))
  await copy.write(0, Buffer.alloc(MiB + 9, 'x'))
  expect(await copy.share(MiB, file, MiB, MiB)).toBe(MiB)
  await m.session.repo.blocks.own.release()
  flipBitOf(m.repo, bytes.subarray(MiB, MiB + 40))
  m.session.dag.clearCaches()
  await expect(copy.write(MiB + 99, Buffer.from('x'))).rejects.toMatchObject({ code: 'EIO' })
})

test('one more name of a file that has thousands stores little, and every name keeps the number', async () => {
  const m = await mounted()
  await m.open(['f'])
  const names = Array.from({ length: 3000 }, (_, at) => [String(at)])
  for (const name of names) await m.link(['f'], name)
  await m.durable.commit()
  const before = m.session.repo.space.used()
  await m.link(['f'], ['last'])
  await m.unlink(['0'])
  await m.durable.commit()
  // An entry in the ledger under every name would double it.
  expect(m.session.repo.space.used() - before).toBeLessThan(230_000)
  const { ino } = (await m.identities([['f']])).f
  for (const name of ['last', '7']) {
    const after = await mounted(m.disk.image('power'))
    expect((await after.identities([[name]]))[name].ino).toBe(ino)
  }
})

test('megabytes of extended attributes are committed, and not described in the journal', async () => {
  const m = await mounted()
  const value = randomBytes(60_000).toString('latin1')
  const withValue = (stored) => ({ ...stored, posix: { ...stored.posix, xattrs: new Map([['user.a', value]]) } })
  for (let at = 0; at < 150; at++) await m.node(await m.open([String(at)])).update(withValue)
  await m.durable.sync()
  expect(m.durable.journalBytes).toBe(0)
  const after = await mounted(m.disk.image('power'))
  expect(after.node(await after.open(['149'])).stored.posix.xattrs.get('user.a')).toBe(value)
})

test('thousands of small holes in a chunk are stored with a few reads of it', async () => {
  const { m, file, bytes } = await withLargeFile()
  for (let at = MiB - 9000; at < MiB + 9000; at += 9) {
    await file.allocate(at, at + 4, { zero: true, grow: false })
    bytes.fill(0, at, at + 4)
  }
  m.session.dag.clearCaches()
  const reads = vi.spyOn(m.session.repo.reader, 'readRangeNow')
  expect((await m.contentOf('f')).equals(bytes)).toBe(true)
  await m.durable.commit()
  expect(reads.mock.calls.length).toBeLessThan(10)
  expect((await (await mounted(m.disk.image('power'))).contentOf('f')).equals(bytes)).toBe(true)
})

test('a replay of very many changes stores no chunk of a busy file, for which the disk may have no room', async () => {
  const { m, write } = await withLargeFile()
  await write(9, 'edit')
  const { root } = m.durable.tree
  for (let at = 0; at < 21_000; at++) {
    ;(await make(root, String(at), 'directory')).release()
    if (at % 1000 === 0) await m.durable.sync()
  }
  await m.durable.sync()
  const next = await DurableTree.open(m.session.repo, 'mfs', m.durable.tree)
  const { captures, load } = next.tree
  const found = [captures, Math.floor(load.foldBytes / MiB)]
  await next.abandon()
  expect(found).toEqual([1, 1])
})

test('the room for a commit counts the records of the edits that it carries to the next journal', async () => {
  const { m, write } = await withLargeFile()
  for (let at = 0; at < 3 * MiB; at += 1000) await write(at, 'x')
  await m.durable.checkpoint()
  expect(m.durable.journalBytes).toBeGreaterThan(400_000)
  expect(m.durable.tree.debt.carried).toBeGreaterThan(m.durable.journalBytes)
})

test('the pieces that patches leave of a journal extent share one read of it', async () => {
  const { m, bytes, write } = await withLargeFile()
  await write(0, 'x'.repeat(64_000)).then(m.durable.sync)
  for (let at = 0; at < 64_000; at += 32) await write(at, 'patch')
  const reads = vi.spyOn(JournalFile.prototype, 'readIfSound')
  onTestFinished(() => reads.mockRestore())
  expect((await m.contentOf('f')).equals(bytes)).toBe(true)
  await m.durable.checkpoint()
  expect(reads).toHaveBeenCalledTimes(4)
  expect((await (await mounted(m.disk.image('power'))).contentOf('f')).equals(bytes)).toBe(true)
})

test('what a hole leaves of a write keeps none of the rest in memory', async () => {
  const m = await mounted()
  const [file, bytes] = [m.node(await m.open(['f'])), randomBytes(MiB / 2)]
  await file.write(0, bytes)
  await file.allocate(100, MiB / 2, { zero: true, grow: false })
  const { buffer } = file.body.draft.pieceAt(0)
  expect([buffer.equals(bytes.subarray(0, 100)), buffer.buffer.byteLength < 10_000]).toEqual([true, true])
})

test('on a full disk, removing hard links stores no ledger under the names that are left', async () => {
  const m = await mounted()
  for (const name of ['a', 'b']) await m.mkdir([name])
  for (let at = 0; at < 300; at++) {
    await m.open(['a', String(at)])
    await m.link(['a', String(at)], ['b', String(at)])
  }
  await m.durable.commit()
  const { space } = m.session.repo
  const before = space.used()
  const claim = vi.spyOn(space, 'tryClaim').mockReturnValue(false)
  await m.removeTree(['b'])
  claim.mockRestore()
  expect(space.used() - before).toBeLessThan(2000)
  expect(await m.describe(['a', '7'])).toMatchObject([{ nlink: 1 }])
})

test('files stay linked though they leave memory while a directory with their names is removed', async () => {
  const m = await mounted()
  for (const name of ['a', 'b', 'c']) await m.mkdir([name])
  for (const name of ['0', '1', '2']) {
    await m.close(await m.open(['a', name]))
    for (const other of ['b', 'c']) await m.link(['a', name], [other, name])
  }
  await m.durable.commit()
  m.forget()
  await m.describe(['a'])
  const { tree } = m.durable
  const find = tree.find.bind(tree)
  vi.spyOn(tree, 'find').mockImplementation((names) => {
    if (names.length === 2) m.forget()
    return find(names)
  })
  await m.removeTree(['a'])
  const rows = await (await mounted(m.disk.image('power'))).describe(['b'])
  expect(rows.slice(1).map(({ nlink }) => nlink)).toEqual([2, 2, 2])
})

test('an atime that was synced outlives a crash under each of many names', async () => {
  const m = await mounted()
  const file = m.node(await m.open(['f']))
  for (let at = 0; at < 70; at++) await m.link(['f'], [String(at)])
  await m.durable.sync().then(m.durable.commit)
  const atime = { secs: 1, nsecs: 2 }
  await file.setAttributes({ atime }).then(m.durable.sync)
  expect((await (await mounted(m.disk.image('power'))).identities([['9']]))[9].atime).toEqual(atime)
})

test('a commit on a full disk leaves in the journal the renamed files whose folds it has no room for', async () => {
  const { m, bytes, write } = await withLargeFile()
  await write(9, 'tag').then(() => m.rename(['f'], ['g']))
  const { space } = m.session.repo
  const before = space.used()
  const refusal = vi.spyOn(space, 'require').mockImplementation(() => {
    throw space.full()
  })
  await m.durable.checkpoint()
  refusal.mockRestore()
  expect(space.used() - before).toBeLessThan(10_000)
  expect((await (await mounted(m.disk.image('power'))).contentOf('g')).equals(bytes)).toBe(true)
})

test('the room for edits that are in memory covers this journal and the next', async () => {
  const { m, write } = await withLargeFile()
  await write(9, 'x'.repeat(500_000))
  const { carried } = m.durable.tree.debt
  await m.durable.sync()
  const first = m.durable.journalBytes
  await m.durable.checkpoint()
  expect(carried).toBeGreaterThan(first + m.durable.journalBytes)
})

test('files that are folded together put only a few chunks together at a time', async () => {
  const m = await mounted()
  const files = []
  for (let at = 0; at < 100; at++) {
    files.push(m.node(await m.open([String(at)])))
    for (const offset of [0, 99]) await files[at].write(offset, Buffer.from(String(at)))
  }
  let [running, most] = [0, 0]
  const read = Pieces.prototype.read
  const reads = vi.spyOn(Pieces.prototype, 'read').mockImplementation(async function (...args) {
    most = Math.max(most, ++running)
    await setImmediate()
    return read.apply(this, args).finally(() => running--)
  })
  onTestFinished(() => reads.mockRestore())
  await Promise.all(files.map(({ body }) => body.fold()))
  expect([most, m.durable.tree.drafts.size]).toEqual([32, 0])
})

test('a new owner takes back the room of a journal that was not finished', async () => {
  const { m } = await withLargeFile()
  const stray = (repo) => join(repo, 'journals', '.killed.new')
  const after = await mounted(m.disk.image('kill'), { spoil: (repo) => writeFileSync(stray(repo), 'half') })
  expect(readFileSync(stray(after.repo), 'utf8')).toBe('')
})

test('a removal reaches the ctime of another name that is in a large directory', async () => {
  const m = await mounted()
  await m.mkdir(['big'])
  for (let at = 0; at < 700; at++) await m.symlink(['big', String(at).padEnd(200, 'x')])
  await m.open(['big', 'f'])
  await m.link(['big', 'f'], ['other'])
  await m.durable.commit()
  const next = await mounted(m.disk.image('power'))
  const { ctime: old } = (await next.identities([['other']])).other
  await sleep(5)
  await next.unlink(['other'])
  await next.durable.commit()
  const { ctime } = (await (await mounted(next.disk.image('power'))).identities([['big', 'f']]))['big/f']
  expect(ctime).not.toEqual(old)
})

test('the room that is left allows for edits that take more to carry than to fold', async () => {
  const m = await mounted()
  const { space } = m.session.repo
  m.disk.disk.space = () => ({ free: 1e9, total: 1e10 })
  await m.session.repo.blocks.sync()
  const before = space.room()
  const debt = () => ({ all: MiB, carried: 5 * MiB, next: 0 })
  space.debts.add(debt)
  expect(before - space.room()).toBe(5 * MiB)
  space.debts.delete(debt)
})

test('a fold stops when another program fills the disk under it, and its edits stay', async () => {
  const { m, file, bytes, write } = await withLargeFile()
  for (let at = 0; at < 3; at++) await write(at * MiB + 9, 'edit')
  const { space, blocks } = m.session.repo
  const before = blocks.own.appendedBytes
  const refusal = vi.spyOn(space, 'require').mockImplementation(() => {
    throw space.full()
  })
  refusal.mockImplementationOnce(() => {})
  await expect(file.body.fold()).rejects.toMatchObject({ code: 'ENOSPC' })
  await m.durable.sync()
  refusal.mockRestore()
  expect(blocks.own.appendedBytes - before).toBeLessThanOrEqual(MiB)
  expect((await (await mounted(m.disk.image('power'))).contentOf('f')).equals(bytes)).toBe(true)
})

test('an mtime that minimal kept outlasts a chmod and a rename under another schema', async () => {
  const m = await mounted(new Map(), { attribs: 'minimal' })
  const handle = await m.open(['f'])
  await m.setTime(['f'])
  await m.close(handle).then(m.durable.commit)
  const next = await mounted(m.disk.image('power'))
  const again = await next.open(['f'])
  await next.chmod(again, 0o640)
  await next.rename(['f'], ['g'])
  expect(next.node(again).stat().mtime.secs).toBe(1)
  await next.write(again, 0, Buffer.from('x'))
  expect(next.node(again).stat().mtime.secs).toBeGreaterThan(1)
})

test.each([
  ['written', (file, at) => file.write(at, Buffer.alloc(MiB, 1))],
  ['shared', (file, at, source) => file.share(at, source, 0, MiB)],
])('whole chunks that are %s far apart in a huge file owe the branches above them', async (_, edit) => {
  const { m, file: source } = await withLargeFile()
  const file = m.node(await m.open(['huge']))
  await file.truncate(20 * 1024 * MiB)
  await m.durable.commit()
  for (let at = 0; at < 20; at++) await edit(file, at * 1025 * MiB, source)
  await m.durable.sync()
  const [{ all }, before] = [m.durable.tree.debt, m.session.repo.space.used()]
  await m.durable.commit()
  const stored = m.session.repo.space.used() - before
  expect(stored).toBeGreaterThan(900_000)
  expect(all).toBeGreaterThan(stored)
})

test('writes that come together store a foreign file afresh only once', async () => {
  const m = await mounted()
  const { dag } = m.session
  const { cid } = await writeContent(dag, V0, [randomBytes(3 * MiB)])
  await m.commands.graft({ root: 'mfs', names: ['foreign'], cid, replace: false })
  const file = m.node(await m.open(['foreign']))
  const puts = vi.spyOn(m.session.repo.blocks, 'put')
  await Promise.all([1, 2, 3, 4].map((at) => file.write(at, Buffer.from('x'))))
  expect(puts.mock.calls.filter(([, bytes]) => bytes.length === MiB)).toHaveLength(3)
})

test('a file that grows by whole chunks owes its new branches, and none that are cut off again', async () => {
  const m = await mounted()
  // All holes share a chunk and a full branch.
  await m.node(await m.open(['first'])).truncate(2048 * MiB)
  const file = m.node(await m.open(['huge']))
  await m.durable.commit()
  await file.truncate(900_900 * MiB)
  const [{ all }, before] = [m.durable.tree.debt, m.session.repo.space.used()]
  await m.durable.commit()
  const stored = m.session.repo.space.used() - before
  expect([stored > 50_000, all > stored]).toEqual([true, true])
  for (let at = 1; at < 100; at++)
    await file.allocate(at * 1024 * MiB, (at * 1024 + 1) * MiB, { zero: true, grow: false })
  await file.truncate(2048 * MiB)
  expect(file.body.draft.foldBytes).toBeLessThan(200_000)
})
