// A node that is damaged between an edit and its commit costs at most what lies below it.
import { readdirSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest'
import { DirNode } from '../../src/mfs/directory.js'
import { link, removeTree, rename } from '../../src/mfs/entries.js'
import { withNodeAt } from '../../src/mfs/paths.js'
import { checkRepo, salvageJournals } from '../../src/operations/fsck.js'
import { Repo } from '../../src/repo/repo.js'
import { Session } from '../../src/session/session.js'
import { TABLE_ENTRY } from '../../src/unixfs/hard-link-table.js'
import { resolvePath } from '../../src/unixfs/path.js'
import { bucketAt, hashName } from '../../src/unixfs/shard-format.js'
import { FaultyDisk, writeImage } from '../support/faulty-disk.js'
import { seeded, walkTree } from '../support/random-edits.js'
import { flipBitOf, IN_MEMORY, temporaryDirectory } from '../support/repo.js'
import { ModelMount } from '../vfs/model.js'
import { make, text } from './support.js'

const RUNS = Number(process.env.CIDFS_MODEL_RUNS ?? 30)
/** Names that are used again after what had them was lost, and hard links that lead out of the damage. */
const ONCE_FAILED = [483, 818, 924]
const SHARDED = { UnixFSHAMTDirectorySizeThreshold: '150B', UnixFSHAMTDirectoryMaxFanout: 8 }

beforeEach(() => vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] }))
afterEach(() => vi.useRealTimers())

const split = (path) => path.split('/').filter(Boolean)

async function mounted(Import = {}, repo = temporaryDirectory(IN_MEMORY)) {
  writeFileSync(join(repo, 'config'), JSON.stringify({ Import }))
  const disk = new FaultyDisk(repo)
  const m = new ModelMount({ repo, attribs: 'maximal', offline: true }, { disk: disk.disk })
  onTestFinished(() => m.unmount())
  await m.mount()
  const at = (path, use) => withNodeAt(m.durable.tree, split(path), use)
  const append = async (path, more) => {
    const handle = await m.open(split(path))
    await m.write(handle, m.vfs.file(handle).node.size, Buffer.from(more))
    m.vfs.release(handle)
  }
  const blockAt = async (path) =>
    m.session.repo.blocks.get((await resolvePath(m.session.dag, m.durable.committed, split(path))).cid)
  const flip = async (bytes) => {
    await m.session.repo.blocks.own.release()
    flipBitOf(repo, bytes)
    m.session.dag.clearCaches()
  }
  return Object.assign(m, { Import, repo, disk, at, append, blockAt, flip, textAt: (path) => at(path, text) })
}

/** A copy of the repo after a power cut, with one block damaged. */
async function crashed(m, block) {
  await m.durable.sync()
  const repo = temporaryDirectory(IN_MEMORY)
  writeImage(repo, m.disk.image('power'))
  flipBitOf(repo, block)
  return repo
}

async function withSession(repo, use, options) {
  const session = await Session.open({ repo, offline: true }, { warn() {}, debug() {} }, options)
  return use(session).finally(() => session.close())
}

const repair = (repo) =>
  withSession(repo, async (session) => {
    await checkRepo(session.repo, true, () => {})
    return (await salvageJournals(session)).map(({ path, reason }) => [path, /now at (.*)/.exec(reason)?.[1]]).sort()
  })

async function withTree(Import) {
  const m = await mounted(Import)
  for (const name of ['d', 'e']) await m.mkdir([name])
  for (const path of ['d/log', 'd/old', 'd/third', 'd/fourth', 'd/fifth', 'e/log']) await m.append(path, `${path} `)
  await m.durable.sync()
  await m.durable.commit()
  return m
}

describe.each([
  ['flat', {}],
  ['sharded', SHARDED],
])('a %s directory that is damaged while it is mounted', (_, Import) => {
  test('stops no commit of an edit below it', async () => {
    const m = await withTree(Import)
    const [root, block] = [m.durable.committed, await m.blockAt('d')]
    expect((await resolvePath(m.session.dag, root, ['d'])).type).toBe(Import === SHARDED ? 'shard' : 'flat')
    await m.append('d/log', 'more')
    await m.flip(block)
    expect(await m.durable.commit()).not.toBe(root)
    expect([await m.textAt('d/log'), await m.textAt('d/old')]).toEqual(['d/log more', 'd/old '])
  })

  test('stops none after a commit that left a busy file in it', async () => {
    const m = await withTree(Import)
    await m.append('d/log', 'x'.repeat(99_000))
    await m.durable.commit()
    await m.append('d/log', 'more')
    await m.append('d/new', 'new')
    await m.durable.checkpoint()
    expect(m.durable.hasUnsavedChanges).toBe(true)
    await m.flip(await m.blockAt('d'))
    await m.durable.commit()
    expect((await m.textAt('d/log')).slice(-5)).toBe('xmore')
  })

  test('stops none after a look at its CID has stored it', async () => {
    const m = await withTree(Import)
    const handle = await m.open(['d', 'log'])
    await m.write(handle, 0, Buffer.from('first'))
    const { cid } = await m.at('d', (node) => node.currentRef())
    await m.write(handle, 0, Buffer.from('later'))
    await m.flip(await m.session.repo.blocks.get(cid))
    await m.durable.commit()
    expect(await m.textAt('d/log')).toBe('later ')
  })

  test('fails the next write to a file that was open in it, and no other', async () => {
    const m = await withTree(Import)
    const handle = await m.open(['d', 'log'])
    await m.write(handle, 0, Buffer.from('first'))
    await m.durable.commit()
    await m.flip(await m.blockAt('d'))
    await expect(m.write(handle, 0, Buffer.from('later'))).rejects.toMatchObject({ code: 'EIO' })
    await m.append('e/log', 'more')
    await m.durable.commit()
  })
})

describe('a journal that needs a damaged node', () => {
  async function edited() {
    const m = await withTree()
    await m.append('d/log', 'more')
    await m.append('d/new', 'stays')
    await m.append('d/tmp', 'leaves')
    await m.rename(['d', 'tmp'], ['e', 'out'])
    await m.rename(['d', 'old'], ['e', 'old'])
    await m.append('e/log', 'more')
    await m.rename(['e', 'log'], ['d', 'in'])
    await m.append('other', 'precious')
    const block = await m.blockAt('d')
    return { m, block, repo: await crashed(m, block) }
  }

  test('stops the mount with the cure, and is replayed whole once the block is back', async () => {
    const { m, repo } = await edited()
    await expect(mounted({}, repo)).rejects.toThrow(/cannot replay .* is damaged .* fsck --repair/)
    const { cid } = await resolvePath(m.session.dag, m.durable.committed, ['d'])
    const block = await m.blockAt('d')
    const copy = await crashed(m, block)
    await withSession(copy, ({ repo }) => repo.blocks.put(cid, block))
    expect(await (await mounted({}, copy)).describe()).toEqual(await m.describe())
  })

  test('is replayed by a repair, which names what it left out and keeps what was made', async () => {
    const { repo } = await edited()
    expect(await repair(repo)).toEqual([
      ['/mfs/d', undefined],
      ['/mfs/d/in', '/mfs/lost+found/d/in'],
      ['/mfs/d/log', undefined],
      ['/mfs/d/new', '/mfs/lost+found/d/new'],
      ['/mfs/e/old', undefined],
    ])
    const after = await mounted({}, repo)
    const paths = ['other', 'e/out', 'lost+found/d/new', 'lost+found/d/in']
    expect(await Promise.all(paths.map(after.textAt))).toEqual(['precious', 'leaves', 'stays', 'e/log more'])
    await expect(after.textAt('d/log')).rejects.toMatchObject({ code: 'EIO' })
    expect(await after.at('lost+found', async ({ attributes }) => attributes.mode)).toBe(0o700)
    expect(readdirSync(join(repo, 'journals')).filter((name) => name.endsWith('.damaged')).length).toBe(1)
  })

  test('loses nothing more to a disk that fails during the repair', async () => {
    const { m, block } = await edited()
    const expected = await repair(await crashed(m, block))
    for (let n = 1, hasFailed = true; hasFailed; n++) {
      const repo = await crashed(m, block)
      await withSession(repo, (session) => checkRepo(session.repo, true, () => {}))
      const disk = new FaultyDisk(repo)
      const first = await withSession(
        repo,
        async (session) => {
          session.dag.clearCaches()
          disk.failAt(n, 'EIO')
          const found = await salvageJournals(session).catch(() => [])
          hasFailed = disk.calls >= n
          disk.mend()
          return found
        },
        { disk: disk.disk },
      )
      const second = await repair(repo)
      for (const found of [first, second]) expect([0, 1, expected.length]).toContain(found.length)
      const after = await mounted({}, repo)
      const paths = ['other', 'e/out', 'lost+found/d/new', 'lost+found/d/in']
      expect(await Promise.all(paths.map(after.textAt))).toEqual(['precious', 'leaves', 'stays', 'e/log more'])
      await after.unmount()
    }
  })

  test('keeps the edits of a file that has another name below it', async () => {
    const m = await withTree()
    await m.link(['d', 'log'], ['twin'])
    await m.durable.commit()
    await m.append('twin', 'one ')
    await m.durable.sync()
    await m.rename(['d', 'log'], ['e', 'moved'])
    await m.append('twin', 'two')
    const repo = await crashed(m, await m.blockAt('d'))
    const [, foundAt] = (await repair(repo)).find(([, found]) => found)
    const after = await mounted({}, repo)
    expect([await after.textAt(foundAt.slice(4)), await after.textAt('twin')]).toEqual(['d/log one two', 'd/log '])
  })

  test.each([
    ['its name there is moved out', (m) => m.rename(['d', 'log'], ['e', 'moved']), 'one '],
    ['the directory is moved', (m) => m.rename(['d'], ['moved']), 'one '],
    ['it is written through its name there', (m) => m.append('d/log', 'two'), 'one two'],
  ])('keeps them when the outer name is removed and %s', async (_, then, added) => {
    const m = await withTree()
    await m.link(['d', 'log'], ['twin'])
    await m.durable.commit()
    m.forget()
    await m.append('twin', 'one ')
    await m.durable.sync()
    await m.unlink(['twin'])
    await then(m)
    const repo = await crashed(m, await m.blockAt('d'))
    const [, foundAt] = (await repair(repo)).find(([, found]) => found)
    expect(await (await mounted({}, repo)).textAt(foundAt.slice(4))).toBe(`d/log ${added}`)
  })

  test('keeps the edits of a hard-linked file though the table of its names is what is lost', async () => {
    const m = await withTree()
    for (let at = 0; at < 300; at++) await m.link(['d', 'old'], ['e', `${at}`.padEnd(250, 'n')])
    await m.link(['d', 'log'], ['e', 'twin'])
    await m.durable.commit()
    await m.append('e/twin', 'one ')
    await m.durable.sync()
    await m.unlink(['d', 'log'])
    await m.append('e/twin', 'two')
    const repo = await crashed(m, 'e/twin')
    await expect(mounted({}, await crashed(m, 'e/twin'))).rejects.toThrow(/cannot replay .* table of hard links/)
    expect(await repair(repo)).toEqual([['/mfs/e/twin', '/mfs/lost+found/e/twin']])
    const after = await mounted({}, repo)
    expect([await after.textAt('lost+found/e/twin'), await after.textAt('e/twin')]).toEqual(['d/log one two', 'd/log '])
  })

  describe('with a large table of hard links', () => {
    async function withTable() {
      const m = await withTree()
      for (let at = 0; at < 300; at++) await m.link(['d', 'old'], ['e', `${at}`.padEnd(250, 'n')])
      await m.link(['d', 'log'], ['e', 'twin'])
      const root = await m.session.dag.load(await m.durable.commit())
      const { cid } = root.links.find(({ name }) => name === TABLE_ENTRY)
      const { dag, repo } = m.session
      const blocks = [cid, ...(await dag.load(cid)).links.map((link) => link.cid)]
      const table = await Promise.all(blocks.map(async (each) => [each, await repo.blocks.get(each)]))
      return { m, mend: (into) => Promise.all(table.map((block) => into.blocks.put(...block))) }
    }

    test('does not drop the table before it can be brought back', async () => {
      const { m, mend } = await withTable()
      await m.append('unrelated', 'x')
      const repo = await crashed(m, 'e/twin')
      await withSession(repo, (session) => mend(session.repo))
      expect(await (await mounted({}, repo)).describe()).toEqual(await m.describe())
    })

    test('keeps the edits of parted names apart, though the table comes back', async () => {
      const { m, mend } = await withTable()
      const parted = await mounted({}, await crashed(m, 'e/twin'))
      await parted.append('d/log', 'one')
      await parted.append('e/twin', 'two')
      await parted.durable.sync()
      const repo = temporaryDirectory(IN_MEMORY)
      writeImage(repo, parted.disk.image('power'))
      const files = await Repo.open(repo)
      await mend(files).finally(() => files.close())
      const after = await mounted({}, repo)
      expect([await after.textAt('d/log'), await after.textAt('e/twin')]).toEqual(['d/log one', 'd/log two'])
    })
  })

  test('moves it like any other, so that its old name is free', async () => {
    const m = await withTree()
    await m.rename(['d'], ['old'])
    await m.rename(['e'], ['d'])
    const repo = await crashed(m, await m.blockAt('d'))
    // Its attributes cannot be compared with those in the journal.
    expect(await repair(repo)).toEqual([['/mfs/old', undefined]])
    const after = await mounted({}, repo)
    expect(await after.textAt('d/log')).toBe('e/log ')
    await expect(after.textAt('old/log')).rejects.toMatchObject({ code: 'EIO' })
  })

  test('is replayed though the shard of the root is lost in which a table of hard links would lie', async () => {
    const m = await mounted(SHARDED)
    for (let at = 0; at < 40; at++) await m.append(`f${at}`, `f${at}`)
    const apart = (name) => bucketAt(hashName(name), 0, 8) !== bucketAt(hashName(TABLE_ENTRY), 0, 8)
    const [file, twin, added] = ['a', 'b', 'c', 'd', 'e', 'g'].filter(apart)
    await m.append(file, 'linked')
    await m.link([file], [twin])
    const { links, buckets } = await m.session.dag.load(await m.durable.commit())
    const shard = links[buckets.indexOf(bucketAt(hashName(TABLE_ENTRY), 0, 8))]
    expect(shard.name.length).toBe(1)
    await m.append(added, 'precious')
    const repo = await crashed(m, await m.session.repo.blocks.get(shard.cid))
    expect(await repair(repo)).toEqual([])
    expect(await (await mounted(SHARDED, repo)).textAt(added)).toBe('precious')
  })

  test('leaves the room that was set aside for it until it is replayed', async () => {
    const { repo } = await edited()
    const reserve = join(repo, 'reserve')
    writeFileSync(reserve, Buffer.alloc(20 << 20))
    await withSession(repo, async (session) => session.repo.space.restore({ mayShrink: true }))
    expect(statSync(reserve).size).toBe(20 << 20)
  })

  test('keeps a file whose own node is the damage, if it was written afresh', async () => {
    const m = await withTree()
    await m.truncate(await m.open(['e', 'log']), 0)
    await m.append('e/log', 'afresh')
    const repo = await crashed(m, await m.blockAt('e/log'))
    expect(await repair(repo)).toEqual([['/mfs/e/log', '/mfs/lost+found/e/log']])
    expect(await (await mounted({}, repo)).textAt('lost+found/e/log')).toBe('afresh')
  })
})

describe('after random edits and damage to any node', () => {
  async function survey({ durable }) {
    const rows = []
    await walkTree(durable.tree.root, (path, node) => rows.push({ path: path.join('/'), node: node.hold() }))
    for (const row of rows) Object.assign(row, { ino: row.node.ino, isDirectory: row.node instanceof DirNode })
    for (const row of rows) if (!row.isDirectory) row.content = await text(row.node)
    for (const { node } of rows) node.release()
    return rows
  }

  /** Adds to `states` each content that a file has. */
  async function edit(m, { below, pick }, count, states) {
    for (let done = 0; done < count; done++) {
      const rows = await survey(m)
      const [any, file] = [pick(rows).path, pick(rows.filter((row) => !row.isDirectory))?.path ?? '']
      const inParent = (path, use) => m.at(split(path).slice(0, -1).join('/'), (node) => use(node, split(path).at(-1)))
      const fresh = `${pick(rows.filter((row) => row.isDirectory)).path}/${pick(['a', 'b', 'c', 'd', 'e', 'lost+found'])}`
      const move = (to, mode) =>
        inParent(any, (from, name) => inParent(to, (dir, to) => rename(from, name, dir, to, mode)))
      const mark = `<${states.size} ${below(1e6)}>`
      const edits = [
        () => inParent(fresh, async (directory, name) => (await make(directory, name, 'directory')).release()),
        () => inParent(fresh, async (directory, name) => (await make(directory, name, 'directory')).release()),
        () => m.append(fresh, mark),
        () => m.append(fresh, mark),
        () => file && m.append(file, mark),
        () => file && m.at(file, (node) => node.write(0, Buffer.from(mark))),
        () => file && m.at(file, (node) => node.truncate(0)),
        () => file && m.at(file, (node) => inParent(fresh, (directory, name) => link(directory, name, node))),
        () => any && move(fresh, 'replace'),
        () => any && move(fresh, 'replace'),
        () => any && move(pick(rows.slice(1)).path, 'exchange'),
        () => any && below(2) && inParent(any, removeTree),
        () => m.durable.sync(),
      ]
      const isRefusal = ({ code }) => ['EEXIST', 'EINVAL', 'EISDIR', 'ENOTDIR', 'ENOTEMPTY'].includes(code)
      await Promise.resolve(pick(edits)()).catch((error) => isRefusal(error) || Promise.reject(error))
      for (const { ino, content } of await survey(m)) states.add(`${ino} ${content}`)
    }
  }

  test.each([...Array.from({ length: RUNS }, (_, seed) => seed), ...ONCE_FAILED])(
    'a repair keeps all that does not need it: %i',
    async (seed) => {
      const [random, states] = [seeded(seed), new Set()]
      const m = await mounted(seed % 2 ? SHARDED : {})
      await m.mkdir(['a'])
      await m.append('a/a', 'first')
      await edit(m, random, 50, states)
      await m.append('last', 'last')
      await m.durable.commit()
      const [root, before] = [m.durable.committed, await survey(m)]
      for (const { ino, content } of before) states.add(`${ino} ${content}`)
      const hurt = await resolvePath(m.session.dag, root, split(random.pick(before.slice(1)).path))
      const shards = hurt.type === 'shard' ? hurt.links.filter(({ name }) => name.length === 1) : []
      const block = await m.session.repo.blocks.get(random.pick([hurt, ...shards]).cid)
      await edit(m, random, 40, states)
      const repo = await crashed(m, block)
      const below = new Set()
      await withSession(repo, async ({ dag }) => {
        for (const { path, ino } of before) await resolvePath(dag, root, split(path)).catch(() => below.add(ino))
      })
      const reports = await repair(repo)

      const after = await mounted(m.Import, repo)
      const files = (await survey(m)).filter((row) => !row.isDirectory)
      const covering = (path) => reports.filter(([top]) => `/mfs/${path}/`.startsWith(`${top}/`))
      const read = (path) => after.textAt(path).catch(({ code }) => code)
      for (const { path, ino, content } of files) {
        const names = files.filter((other) => other.ino === ino).map((other) => other.path)
        const places = names.flatMap((name) => [
          name,
          ...covering(name).flatMap(([top, foundAt]) =>
            foundAt ? [foundAt.slice(4) + `/mfs/${name}`.slice(top.length)] : [],
          ),
        ])
        if (!below.has(ino)) expect(await Promise.all(places.map(read)), path).toContain(content)
        const shown = await read(path)
        if (names.every((name) => covering(name).length === 0)) expect([content, 'EIO'], path).toContain(shown)
        else if (covering(path).length === 0 && shown !== 'EIO') expect(states, path).toContain(`${ino} ${shown}`)
      }
      await after.append('later', 'on')
      await after.durable.sync()
    },
  )
})
