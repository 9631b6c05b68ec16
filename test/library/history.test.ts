import { expect, onTestFinished, test, vi } from 'vitest'
import { silentLog } from '../../src/errors.js'
import { openRepo } from '../../src/index.js'
import { holdFound } from '../../src/session/history-paths.js'
import { askOwner } from '../../src/session/owner-methods.js'
import { Session } from '../../src/session/session.js'
import { temporaryDirectory } from '../support/repo.js'

const MINUTE = 60_000

async function setUp() {
  vi.useFakeTimers({ toFake: ['Date'], now: Date.parse('2026-05-01T10:00:00Z') })
  const options = { repo: temporaryDirectory(), offline: true }
  const repo = await openRepo(options)
  onTestFinished(() => repo.close().finally(() => vi.useRealTimers()))
  const gc = async () => {
    const session = await Session.open(options, silentLog)
    await askOwner(session, 'collect', undefined).finally(() => session.close())
  }
  const read = async (path) => {
    const file = await repo.open(path)
    return Buffer.from(await file.read().finally(() => file.close())).toString()
  }
  const write = (path, text) => repo.write(path, text, { force: true })
  return { repo, gc, read, write, wait: (ms) => vi.setSystemTime(Date.now() + ms) }
}

test('log lists only the versions in which the path changed, and each can be read and restored', async () => {
  const { repo, read, write, wait } = await setUp()
  const cids = []
  for (const [path, text] of [
    ['a', '1'],
    ['b', '2'],
    ['a', '3'],
    ['b', '4'],
  ]) {
    wait(MINUTE)
    cids.push(await write(`/mfs/d/${path}`, text))
  }
  wait(MINUTE)
  await repo.remove('/mfs/d')
  const log = await repo.log('/mfs/d/a')
  expect(log.map(({ time, cid }) => [time.slice(11, 16), cid])).toEqual([
    ['10:05', null],
    ['10:03', cids[2]],
    ['10:01', cids[0]],
  ])
  expect((await repo.log('/mfs', { limit: 3 })).map(({ summary }) => summary)).toEqual(['D d', 'M d/b', 'M d/a'])
  expect([await read(`/snapshots/${log[2].version}/d/a`), await read('/snapshots/90s/d/b')]).toEqual(['1', '2'])
  expect(await repo.restore('/mfs/d/a', new Date('2026-05-01T10:02:30Z'))).toBe(cids[0])
  expect(await repo.undo('/mfs/d/a')).toBe(null)
  expect(await repo.undo('/mfs/d/a')).toBe(cids[0])
})

test('undo takes a removal that spans several versions as one, and stops at an older removal', async () => {
  const { repo, write, wait } = await setUp()
  for (const name of ['old', 'a', 'b']) await write(`/mfs/d/${name}`, name)
  await repo.remove('/mfs/d/old')
  const cid = await repo.resolve('/mfs/d')
  wait(MINUTE)
  for (const path of ['/mfs/d/a', '/mfs/d/b', '/mfs/d']) {
    wait(4000)
    await repo.remove(path)
  }
  expect(await repo.undo('/mfs/d')).toBe(cid)
})

test('a snapshot of a subtree outlives gc, restores paths within it, and refuses others', async () => {
  const { repo, gc, read, write } = await setUp()
  await write('/mfs/site/css/main.css', 'red')
  await repo.addSnapshot('2026-05-01', '/mfs/site')
  await repo.addSnapshot('styles', '/snapshots/2026-05-01/css')
  await repo.remove('/mfs/site')
  await gc()
  for (const name of ['2026-05-01', 'styles']) {
    await write('/mfs/site/css/main.css', 'blue')
    await repo.restore('/mfs/site/css/main.css', name)
    expect(await read('/mfs/site/css/main.css')).toBe('red')
  }
  await expect(repo.restore('/mfs', 'styles')).rejects.toThrow('was taken of "/mfs/site/css", so it lacks "/mfs"')
})

test('the size of a snapshot is what nothing else keeps', async () => {
  const { repo, write } = await setUp()
  await write('/mfs/live', 'l'.repeat(800_000))
  await write('/mfs/both', 'b'.repeat(400_000))
  for (const [name, size] of [
    ['one', 100_000],
    ['two', 200_000],
  ]) {
    await write('/mfs/own', name[0].repeat(size))
    await repo.addSnapshot(name)
  }
  for (const name of ['both', 'own']) await repo.remove(`/mfs/${name}`)
  const sizes = async () => (await repo.snapshots({ size: true })).map(({ bytes }) => Math.floor(bytes / 1000))
  expect(await sizes()).toEqual([100, 200])
  await repo.removeSnapshot('one')
  expect(await sizes()).toEqual([600])
})

test('a version that is being read outlives gc, and after that is not offered', async () => {
  const { repo, gc, write, wait } = await setUp()
  await write('/mfs/a', 'old')
  wait(MINUTE)
  await write('/mfs/a', 'new')
  const file = await repo.open('/snapshots/30s/a')
  await gc()
  expect(Buffer.from(await file.read()).toString()).toBe('old')
  await file.close()
  await gc()
  await expect(repo.restore('/mfs/a', '30s')).rejects.toMatchObject({ code: 'ENOENT' })
})

test('a version that goes before it is held is looked for again', async () => {
  const [answers, held] = [['gone', 'kept', 'kept'], []]
  const found = await holdFound(
    async (cid) => void held.push(cid),
    () => ({ cid: answers.shift() }),
  )
  expect([found.cid, held]).toEqual(['kept', ['gone', 'kept']])
})

test('bad input changes nothing, and says what there is', async () => {
  const { repo, write, wait } = await setUp()
  await write('/mfs/a', '1')
  const cid = await repo.addSnapshot('v1')
  wait(MINUTE)
  await write('/mfs/b', '2')
  const root = await repo.resolve('/mfs')
  const refusals = [
    ...['', '.', '..', 'a/b', 'a\0', 'é'.repeat(128)].map((name) => [
      () => repo.addSnapshot(name),
      'cannot name a snapshot',
    ]),
    [() => repo.addSnapshot('2026-05-01T10:00:00.000Z'), 'automatic versions have such names'],
    [() => repo.addSnapshot('v1'), 'there is a snapshot "v1" already, of 2026-05-01T10:00'],
    [() => repo.addSnapshot('v2', '/mfs/none'), 'there is no "none"'],
    [() => repo.removeSnapshot('v2'), 'there is no snapshot "v2"; the snapshots are "v1"'],
    [() => repo.restore('/mfs/a', 'v2'), 'or an age such as 10m; the snapshots are "v1"'],
    [() => repo.restore('/mfs/a', '1h'), 'before the oldest version of /mfs; the versions run from 2026-05-01T10:00'],
    [() => repo.restore('/mfs/a', '2027-01-01'), 'is in the future'],
    [() => repo.restore('/mfs/a', new Date(Number.NaN)), 'a valid Date'],
    [() => repo.restore('/mfs/b', 'v1'), 'there is no "/mfs/b" in "v1"; it is in 2026-05-01T10:01'],
    [() => repo.restore(`/ipfs/${cid}`, 'v1'), 'only /mfs and /ipns/KEY have a history'],
    [() => repo.undo('mnt/mfs/a'), 'try "/mfs/a"'],
    [() => repo.log('/ipns/nokey'), '"nokey" is none of the keys'],
    [() => repo.log('/mfs/none'), 'there is no "/mfs/none" in any version'],
    [() => repo.resolve('/snapshots'), 'the snapshots are "v1"'],
    [() => repo.resolve('/snapshots/v1/..'), '"/snapshots/v1/.." climbs out'],
    [() => repo.resolve('/snapshots/nokey@1m'), '/ipns/nokey has no versions'],
    [() => repo.remove('/snapshots/v1/a'), 'is not a path under /mfs'],
  ]
  for (const [call, message] of refusals) await expect(call()).rejects.toThrow(message)
  expect([await repo.resolve('/mfs'), (await repo.snapshots()).map(({ name }) => name)]).toEqual([root, ['v1']])
})
