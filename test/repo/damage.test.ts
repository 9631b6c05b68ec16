// One flipped bit costs what it is in, and no more.
import { randomBytes } from 'node:crypto'
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { formatCid } from '../../src/ipld/cid.js'
import { checkRepo } from '../../src/operations/fsck.js'
import { collectGarbage } from '../../src/repo/gc/collect.js'
import { Repo } from '../../src/repo/repo.js'
import { Dag } from '../../src/unixfs/dag.js'
import { flipBitOf, packsIn, temporaryDirectory } from '../support/repo.js'
import { ModelMount } from '../vfs/model.js'

async function opened() {
  const dir = temporaryDirectory()
  const repo = await Repo.open(dir)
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
  return { dir, repo, file, directory, flip, collect, has, damagedPaths }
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

test.runIf(process.platform === 'linux')(
  'a pack with a damaged block gives back its garbage, and keeps that block',
  async () => {
    const { dir, repo, file, flip, collect, has } = await opened()
    const [garbage, framed] = [await file(randomBytes(1e6)), await file()]
    await file(randomBytes(1e6))
    await repo.pins.add(framed)
    await flip(Buffer.from(framed.slice(-8), 'latin1'))
    await collect()
    expect(statSync(packsIn(dir)[0]).blocks * 512).toBeLessThan(1e5)
    expect([await has(framed), await has(garbage)]).toEqual([true, false])
    expect(await checkRepo(repo, true, () => {})).toMatchObject({ damagedBlocks: 0, damagedPaths: [] })
  },
)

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

test('commands read the other paths when a chunk is damaged after an edit of it', async () => {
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
})
