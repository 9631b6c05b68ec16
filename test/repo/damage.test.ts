// One flipped bit costs what it is in, and no more.
import { randomBytes } from 'node:crypto'
import { fstatSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { PROFILES } from '../../src/config/settings.js'
import { formatCid, multihashOf } from '../../src/ipld/cid.js'
import { checkRepo } from '../../src/operations/fsck.js'
import { systemDisk } from '../../src/repo/disk.js'
import { collectGarbage } from '../../src/repo/gc/collect.js'
import { keyOf } from '../../src/repo/index/run-format.js'
import { Repo } from '../../src/repo/repo.js'
import { listen } from '../../src/session/control.js'
import { ownerSocket } from '../../src/session/sockets.js'
import { NO_ATTRS } from '../../src/unixfs/attrs.js'
import { cidAt } from '../../src/unixfs/cid-at.js'
import { Dag } from '../../src/unixfs/dag.js'
import { putDirectory } from '../../src/unixfs/directory-writer.js'
import { flipBitOf, packsIn, temporaryDirectory } from '../support/repo.js'
import { ModelMount } from '../vfs/model.js'

async function opened() {
  const dir = temporaryDirectory()
  const disk = { ...systemDisk }
  const repo = await Repo.open(dir, { disk })
  onTestFinished(() => repo.close())
  const dag = new Dag(repo.blocks)
  const file = async (bytes = randomBytes(10_000)) => (await dag.putRaw(bytes)).cid
  const directory = async (entries) => {
    const links = Object.entries(entries).map(([name, cid]) => ({ name, cid, tsize: 1 }))
    return (await dag.putNode(1, links, '\x08\x01')).cid
  }
  const flip = (bytes) => repo.blocks.own.release().then(() => flipBitOf(dir, bytes))
  const collect = (options) => collectGarbage(repo, { inUse: async () => [], ...options })
  const has = async (cid) => (await repo.blocks.tryGet(cid)) !== undefined
  const damagedPaths = async () => (await checkRepo(repo, false, () => {})).damagedPaths.map(({ path }) => path)
  return { dir, disk, repo, file, directory, flip, collect, has, damagedPaths }
}

async function mounted() {
  const repo = temporaryDirectory()
  const m = new ModelMount({ repo, attribs: 'maximal', offline: true })
  await m.mount()
  onTestFinished(() => m.unmount())
  const flip = async (bytes) => {
    await m.session.repo.blocks.own.release()
    flipBitOf(repo, bytes)
    m.session.dag.clearCaches()
  }
  return Object.assign(m, { flip })
}

test.each([
  ['that History.Keep protects', { historyKeepMs: 60_000 }],
  ['that there is room for', { goal: { bytes: 1e6, spareBytes: 0, cacheOnly: false } }],
])('a version %s keeps all that can be read of it, and the older ones stay', async (_, options) => {
  const { repo, file, directory, flip, collect, has } = await opened()
  const [older, thesis] = [await file(), await file()]
  const hurt = await directory({ scratch: await directory({ unimportant: await file() }), thesis })
  for (const cid of [older, hurt, await file()]) await repo.history.record('mfs', cid)
  await flip('unimportant')
  expect(await collect(options)).toMatchObject({ removedVersions: 0 })
  expect([await has(older), await has(thesis)]).toEqual([true, true])
})

test('damage in a ledger stops no collection', async () => {
  const m = await mounted()
  await m.mkdir(['d'])
  await m.durable.commit()
  await m.flip(await m.session.repo.blocks.get(m.durable.tree.root.ledger.cid))
  await expect(m.owner.collect()).resolves.toMatchObject({ removedVersions: 0 })
})

describe.each([
  ['with room', undefined],
  ['on a full disk', 100_000],
])('a pack with damaged blocks, %s,', (_, free) => {
  async function damaged() {
    const it = await opened()
    const { repo, disk, file, flip } = it
    const bytes = randomBytes(200_000)
    const [garbage, framed, sound, hurt] = [await file(randomBytes(2e6)), await file(), await file(), await file(bytes)]
    for (const cid of [framed, sound, hurt]) await repo.pins.add(cid)
    await flip(Buffer.from(framed.slice(-8), 'latin1'))
    await flip(bytes.subarray(9, 49))
    if (free) disk.space = () => ({ free, total: 1e9 })
    return { ...it, bytes, garbage, framed, sound, hurt }
  }

  test('gives back its garbage, and all that could be read still can', async () => {
    const { repo, collect, has, damagedPaths, bytes, garbage, framed, sound, hurt } = await damaged()
    await collect()
    expect(repo.space.used()).toBeLessThan(300_000)
    expect([await has(framed), await has(sound), await has(garbage)]).toEqual([true, true, false])
    expect(repo.blocks.getRangeNow(hurt, bytes.length, 99_000, 99_100)).toEqual(bytes.subarray(99_000, 99_100))
    expect(repo.blocks.getRangeNow(hurt, bytes.length, 0, 100)).toBeUndefined()
    await expect(has(hurt)).rejects.toMatchObject({ code: 'EIO' })
    expect(await damagedPaths()).toEqual([`/ipfs/${formatCid(hurt)}`])
  })

  test('stays whole if the index has lost a part since the blocks were marked', async () => {
    const { repo, collect, has, framed, sound } = await damaged()
    vi.spyOn(repo.index, 'scan').mockResolvedValue()
    await collect({ goal: { bytes: 0, spareBytes: 0, cacheOnly: false } })
    expect([await has(framed), await has(sound)]).toEqual([true, true])
  })
})

test('fsck names the path with a sector that cannot be read, and after a repair its pack can go', async () => {
  const { repo, disk, file, collect, has, damagedPaths } = await opened()
  const [hurt, sound] = [await file(), await file(), await file(randomBytes(1e6))]
  for (const cid of [hurt, sound]) await repo.pins.add(cid)
  await repo.blocks.own.release()
  const [{ pack }, { ino }] = [repo.index.find(multihashOf(hurt)), statSync(packsIn(repo.paths.dir)[0])]
  const check = (fd, length, at) => {
    if (fstatSync(fd).ino === ino && at < 8192 && at + length > 4096)
      throw Object.assign(new Error('EIO'), { code: 'EIO' })
  }
  disk.readNow = (...args) => check(...args) ?? systemDisk.readNow(...args)
  disk.read = async (...args) => check(...args) ?? systemDisk.read(...args)
  const isThere = () => repo.index.coverage.packs.includes(pack)
  expect(await damagedPaths()).toEqual([`/ipfs/${formatCid(hurt)}`])
  await collect()
  expect(isThere()).toBe(true)
  await checkRepo(repo, true, () => {})
  await collect()
  expect([isThere(), await has(sound)]).toEqual([false, true])
})

test('a snapshot whose CID has changed stops collection, and fsck names its file', async () => {
  const { dir, repo, file, collect, has, damagedPaths } = await opened()
  const [cid, other] = [await file(), await file()]
  await repo.snapshots.put('s', cid)
  const path = join(dir, 'snapshots', readdirSync(join(dir, 'snapshots'))[0])
  writeFileSync(path, readFileSync(path, 'utf8').replace(formatCid(cid), formatCid(other)))
  await expect(collect()).rejects.toThrow(`${path} is damaged`)
  expect([await has(cid), await damagedPaths()]).toEqual([true, [path]])
})

test('fsck names the damage in an image and in its layers', async () => {
  const { repo, file, directory, flip, damagedPaths } = await opened()
  const [image, layer] = [await directory({ a: await file(Buffer.from('config')) }), await file(Buffer.from('layer'))]
  await repo.images.put('app', image, { also: [layer] })
  await flip('config').then(() => flip('layer'))
  expect(await damagedPaths()).toEqual([
    `image app: /ipfs/${formatCid(image)}/a`,
    `image app: /ipfs/${formatCid(layer)}`,
  ])
})

test.each(['a', 'z'])(
  'a link %s that only ends as a stored block does is missing, and costs that block nothing',
  async (name) => {
    const { repo, file, directory, collect, has } = await opened()
    const leaf = await file()
    const real = await directory({ leaf })
    const alias = `${real.slice(0, 5)}${real[5] === 'x' ? 'y' : 'x'}${real.slice(6)}`
    await repo.pins.add(await directory(name === 'a' ? { a: alias, real } : { real, z: alias }))
    await collect()
    expect([await has(alias), await has(real), await has(leaf)]).toEqual([false, true, true])
  },
)

test('an edit of a damaged chunk fails alone, though this process wrote the chunk', async () => {
  const m = await mounted()
  const [handle, bytes] = [await m.open(['f']), randomBytes(3 * 2 ** 20)]
  await m.write(handle, 0, bytes)
  await m.durable.commit()
  await m.flip(bytes.subarray(500_000, 500_040))
  await expect(m.write(handle, 9, Buffer.from('edit'))).rejects.toMatchObject({ code: 'EIO' })
  await m.mkdir(['d'])
  await m.durable.commit()
})

test('commands read, remove and restore the other paths when a chunk is damaged after an edit of it', async () => {
  const m = await mounted()
  const [handle, bytes] = [await m.open(['hurt']), randomBytes(3 * 2 ** 20)]
  await m.write(handle, 0, bytes)
  await m.durable.commit()
  await m.write(handle, 9, Buffer.from('edit'))
  await m.flip(bytes.subarray(500_000, 500_040))
  await m.mkdir(['other'])
  expect(await m.commands.commitPath({ root: 'mfs', names: ['other'] })).toBe(m.durable.committed)
  for (const names of [[], ['hurt']])
    await expect(m.commands.commitPath({ root: 'mfs', names })).rejects.toThrow('"/hurt"')

  const isVersion = async (name) =>
    (await Promise.all(m.session.repo.history.all().map(({ cid }) => cidAt(m.session.dag, cid, [name])))).some(Boolean)
  const from = m.durable.committed
  await m.mkdir(['new'])
  for (const name of ['new', 'other']) await m.removeTree([name])
  await m.commands.restore({ root: 'mfs', names: ['other'], from, depth: 0 })
  expect([await isVersion('new'), await m.durable.tree.root.has('other')]).toEqual([true, true])
})

test('a root pointer that names no stored block keeps the last version of its tree', async () => {
  const { repo, file, collect, has } = await opened()
  const cid = await file()
  await repo.history.record('ipns-site', cid)
  await repo.roots.set('ipns-site', cid.slice(0, -1) + String.fromCharCode(cid.charCodeAt(cid.length - 1) ^ 1))
  await collect()
  expect(await has(cid)).toBe(true)
})

test('a damaged table of hard links costs only which names are one file', async () => {
  const m = await mounted()
  const nameOf = (at) => `${at}`.padEnd(200, 'n')
  for (const name of ['a', 'b']) await m.mkdir([name])
  for (let at = 0; at < 200; at++) {
    await m.write(await m.open(['a', nameOf(at)]), 0, Buffer.from('data'))
    await m.link(['a', nameOf(at)], ['b', nameOf(at)])
  }
  await m.open(['a', 'plain'])
  for (const top of ['a', 'b']) await m.link([top, nameOf(8)], [top, 'pair'])
  const plain = await m.identities([['a', 'plain']])
  // Too many names to be kept up to date in the ledger, made in several mounts.
  await m.open(['a', 'many0'])
  for (const [top, from, to] of [
    ['a', 1, 70],
    ['b', 0, 1],
    ['b', 1, 80],
  ]) {
    for (let at = from; at < to; at++) await m.link(['a', 'many0'], [top, `many${at}`])
    await m.unmount()
    await m.mount()
  }
  await m.owner.collect()
  await m.unmount()
  flipBitOf(m.options.repo, `b/${nameOf(7)}`)
  await m.mount()
  const check = () => checkRepo(m.session.repo, true, () => {})
  expect(await check()).toMatchObject({ damagedPaths: [{ path: '/mfs' }], lacksBlocks: false })
  expect(await m.describe(['b', nameOf(7)])).toMatchObject([{ nlink: 1, content: Buffer.from('data').toString('hex') }])
  expect(m.warnings).toEqual([expect.stringContaining('its names are shown as separate files')])
  await m.setTime([])
  await m.durable.commit()
  expect((await check()).damagedPaths).toEqual([])
  await m.unmount()
  await m.mount()
  const numbers = Object.values(await m.identities(['a', 'b'].map((top) => [top, nameOf(7)]))).map(({ ino }) => ino)
  expect(new Set(numbers).size).toBe(2)
  const many = Object.values(
    await m.identities([
      ['a', 'many1'],
      ['b', 'many0'],
    ]),
  )
  expect(many[0].ino).not.toBe(many[1].ino)
  const pairs = await m.identities(['a', 'b'].flatMap((top) => [nameOf(8), 'pair'].map((name) => [top, name])))
  const [a, aToo, b, bToo] = Object.values(pairs).map(({ ino }) => ino)
  expect([a === aToo, b === bToo, a === b]).toEqual([true, true, false])
  expect(await m.identities([['a', 'plain']])).toEqual(plain)
})

test('damage in a directory that repeats is named in each place, and the directory is read once', async () => {
  const { repo, file, directory, flip, damagedPaths } = await opened()
  const bytes = randomBytes(10_000)
  const twin = await directory({ in: await directory({ bad: await file(bytes) }), good: await file() })
  const root = await directory({ a: twin, b: await directory({ twin }) })
  await repo.roots.set('mfs', root)
  await repo.snapshots.put('s', root)
  await flip(bytes.subarray(9, 49))
  const looks = vi.spyOn(repo.blocks, 'localSize')
  expect((await damagedPaths()).sort()).toEqual(
    ['/mfs', '/snapshots/s'].flatMap((top) => [`${top}/a/in/bad`, `${top}/b/twin/in/bad`]),
  )
  expect(looks.mock.calls.filter(([cid]) => cid === twin)).toHaveLength(1)
})

test('a small tree that repeats its damage without end is reported in part', async () => {
  const { repo, file, directory, flip, damagedPaths } = await opened()
  const bytes = randomBytes(10_000)
  let top = await file(bytes)
  for (let depth = 0; depth < 60; depth++) top = await directory({ a: top, b: top })
  await repo.roots.set('mfs', top)
  await flip(bytes.subarray(9, 49))
  expect((await damagedPaths()).length).toBeLessThan(110_000)
})

describe('a file that is being written', () => {
  const MiB = 1024 * 1024
  async function busy() {
    const m = await mounted()
    const handle = await m.open(['f'])
    await m.write(handle, 0, randomBytes(8 * MiB))
    await m.durable.commit()
    await m.write(handle, 5, Buffer.from('edit'))
    return { m, handle, file: m.vfs.file(handle).node }
  }

  test('keeps fsck from no damage in what has been stored since the last commit', async () => {
    const { m, handle } = await busy()
    const server = await listen(ownerSocket(m.session.repo.paths), m.commands)
    onTestFinished(() => server.close())
    const [appended, other] = [randomBytes(MiB), randomBytes(MiB)]
    await m.write(handle, 8 * MiB, appended)
    await m.write(await m.open(['other']), 0, other)
    await m.durable.sync()
    for (const bytes of [appended, other]) await m.flip(bytes.subarray(9, 49))
    const { damagedPaths } = await checkRepo(m.session.repo, false, () => {})
    expect(damagedPaths.map(({ path }) => path).sort()).toEqual(['/mfs/f', '/mfs/other'])
  })

  test.each([
    ['cut off', ({ file }) => file.truncate(2 * MiB + 1)],
    ['punched out', ({ file }) => file.allocate(2 * MiB, 8 * MiB, { zero: true, grow: false })],
    ['overwritten', ({ file }) => file.write(2 * MiB, Buffer.alloc(6 * MiB))],
    [
      'edited in each chunk',
      async ({ file }) => {
        for (let at = 2; at < 8; at++)
          await file
            .allocate(at * MiB, (at + 1) * MiB - 1, { zero: true, grow: false })
            .then(() => file.write((at + 1) * MiB - 1, Buffer.alloc(1)))
      },
    ],
    ['cut off after its removal', ({ m, file }) => m.unlink(['f']).then(() => file.truncate(2 * MiB))],
  ])('gives a collection what was %s', async (_, shrink) => {
    const it = await busy()
    await shrink(it)
    await it.m.durable.sync()
    await it.m.owner.collect({ bytes: 0, spareBytes: 0, cacheOnly: false })
    expect(it.m.session.repo.space.used()).toBeLessThan(4 * MiB)
    expect(String(Buffer.concat(await it.file.read(5, 4)))).toBe('edit')
  })
})

test('an index that was repaired is still built again when any part of it is lost', async () => {
  const { dir, repo, file, collect } = await opened()
  const kept = await file(randomBytes(1e6))
  await file(randomBytes(100))
  await repo.pins.add(kept)
  await collect()
  await checkRepo(repo, true, () => {})
  const runs = readdirSync(repo.paths.index).map((name) => join(repo.paths.index, name))
  rmSync(runs.find((path) => readFileSync(path, 'latin1').includes(keyOf(multihashOf(kept)))))
  const again = await Repo.open(dir)
  onTestFinished(() => again.close())
  expect(again.blocks.localSize(kept)).toBe(1e6)
})

test.each([false, true])('a pinned block that is fetched again outlasts the cache, with repair %s', async (repairs) => {
  const { repo, file, directory, flip, collect } = await opened()
  const bytes = randomBytes(10_000)
  const leaf = await file(bytes)
  await repo.pins.add(await directory({ leaf }))
  const options = { goal: { bytes: 0, spareBytes: 0, cacheOnly: true }, memory: {} }
  await collect(options)
  await flip(bytes.subarray(9, 49))
  if (repairs) await checkRepo(repo, true, () => {})
  await repo.cache(leaf, bytes)
  await collect(options)
  expect((await repo.blocks.get(leaf)).equals(bytes)).toBe(true)
})

test('versions of a large directory are checked once in the shards that they share', async () => {
  const { repo, file, flip, damagedPaths } = await opened()
  const [dag, bytes] = [new Dag(repo.blocks), randomBytes(10_000)]
  const [good, bad] = [
    { cid: await file(), tsize: 1 },
    { cid: await file(bytes), tsize: 1 },
  ]
  const profile = { ...PROFILES['unixfs-v1-2025'], shardThreshold: 1 }
  const entries = new Map(Array.from({ length: 3000 }, (_, at) => [String(at), at === 7 ? bad : good]))
  let version = await putDirectory(dag, profile, undefined, entries, NO_ATTRS)
  for (const name of ['a', 'b', 'c']) {
    version = await putDirectory(dag, profile, version, new Map([[name, good]]), NO_ATTRS)
    await repo.snapshots.put(name, version.cid)
  }
  await flip(bytes.subarray(9, 49))
  const looks = vi.spyOn(repo.blocks, 'localSize')
  expect(await damagedPaths()).toEqual(['/snapshots/a/7', '/snapshots/b/7', '/snapshots/c/7'])
  // Three for each file that is checked.
  expect(looks.mock.calls.filter(([cid]) => cid === good.cid).length).toBeLessThan(3 * 3200)
})

test.each([1, 8, 30])('a root pointer with a flip in byte %i of its CID loses nothing to gc', async (at) => {
  const { repo, file, directory, collect, has } = await opened()
  const leaf = await file()
  const root = await directory({ leaf })
  await repo.history.record('ipns-site', root)
  await repo.roots.set(
    'ipns-site',
    root.slice(0, at) + String.fromCharCode(root.charCodeAt(at) ^ 1) + root.slice(at + 1),
  )
  await collect()
  expect(await has(leaf)).toBe(true)
})

test('a directory that is removed while a program is in it keeps nothing from collection, and still answers', async () => {
  const m = await mounted()
  await m.mkdir(['d'])
  const large = await m.open(['d', 'large'])
  await m.write(large, 0, randomBytes(2e6))
  await m.close(large)
  await m.durable.commit()
  const directory = await m.durable.tree.find(['d'])
  await m.removeTree(['d'])
  m.forget()
  await m.owner.collect()
  expect(m.session.repo.space.used()).toBeLessThan(100_000)
  await directory.setAttributes({ mode: 0o711 })
  expect([directory.attributes.mode, (await directory.currentRef()).tsize < 100]).toEqual([0o711, true])
})

test('a repair takes no bytes of a damaged block for inline blocks', async () => {
  const { repo, file, flip } = await opened()
  await file(Buffer.concat([Buffer.from('soon damaged'), Buffer.alloc(800, '0401550000000000', 'hex')]))
  await file()
  await flip('soon damaged')
  await checkRepo(repo, true, () => {})
  expect((await checkRepo(repo, false, () => {})).blocks).toBe(1)
})

test('writing a block again mends a flip in its frame, and gc keeps the sound copy', async () => {
  const { repo, file, flip, collect, damagedPaths } = await opened()
  const bytes = randomBytes(10_000)
  const cid = await file(bytes)
  await repo.pins.add(cid)
  await flip(Buffer.from(cid.slice(-8), 'latin1'))
  expect(await damagedPaths()).toHaveLength(1)
  await file(bytes)
  await collect()
  expect(await checkRepo(repo, false, () => {})).toMatchObject({ damagedBlocks: 0, damagedPaths: [] })
})
