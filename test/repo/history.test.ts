import { mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterEach, beforeEach, expect, test, vi } from 'vitest'
import { sha256Cid } from '../../src/ipld/cid.js'
import { type Disk, systemDisk } from '../../src/repo/disk.js'
import { History } from '../../src/repo/history.js'

const MINUTE = 60_000
const HOUR = 60 * MINUTE
const DAY = 24 * HOUR
const START = Date.UTC(2026, 0, 1)

let directory: string
const open = (disk: Disk = systemDisk) => new History(disk, directory)
const cid = (n: number) => sha256Cid(0, 0x70, String(n).padStart(32))
const listed = () =>
  open()
    .all()
    .map((version) => Number(version.cid.slice(2)))

async function recordEvery(step: number, count: number, history = open()) {
  for (let n = 0; n < count; n++) {
    vi.setSystemTime(START + n * step)
    await history.record('mfs', cid(n))
  }
  return history
}

beforeEach(() => {
  directory = mkdtempSync(join(tmpdir(), 'cidfs-history-'))
  vi.useFakeTimers({ toFake: ['Date'], now: START })
})
afterEach(() => {
  vi.useRealTimers()
  rmSync(directory, { recursive: true })
})

test('lists newest first, with no repeat and no shared time', async () => {
  for (const n of [1, 1, 2, 1]) await open().record('mfs', cid(n))
  vi.setSystemTime(START + 9)
  await open().record('ipns-site', cid(1))
  expect(open().all()).toEqual([
    { root: 'ipns-site', time: START + 9, until: Infinity, cid: cid(1) },
    { root: 'mfs', time: START + 2, until: Infinity, cid: cid(1) },
    { root: 'mfs', time: START + 1, until: START + 2, cid: cid(2) },
    { root: 'mfs', time: START, until: START + 1, cid: cid(1) },
  ])
})

test('keeps all of the last hour, one an hour for a day and one a day for a month', async () => {
  const last = 40 * 72 + 10
  await recordEvery(20 * MINUTE, last + 1)
  const expected = Array.from({ length: last + 1 }, (_, back) => last - back).filter(
    (n) => n >= last - 3 || (n % 3 === 0 && n >= last - 72) || (n % 72 === 0 && n >= last - 31 * 72),
  )
  expect(listed()).toEqual(expected)
})

test('a state that stood for a year is still there after the mistake that ends it', async () => {
  await recordEvery(365 * DAY, 2)
  expect(listed()).toEqual([1, 0])
})

test('neither dropped nor thinned versions come back when the clock is set back', async () => {
  const history = await recordEvery(MINUTE, 5)
  vi.setSystemTime(START + 3 * HOUR)
  const versions = history.all()
  expect(versions.map((version) => version.cid)).toEqual([cid(4), cid(0)])
  vi.setSystemTime(START + 5 * MINUTE)
  await history.drop(versions.slice(1))
  expect(listed()).toEqual([4])
})

test('a dropped state can be recorded again', async () => {
  const history = await recordEvery(MINUTE, 1)
  await history.drop(history.all())
  await history.record('mfs', cid(0))
  expect(listed()).toEqual([0])
})

test('drops on a full disk, and flushes first', async () => {
  await recordEvery(MINUTE, 4)
  const sync = vi.fn(systemDisk.sync)
  const full = open({ ...systemDisk, sync, write: () => Promise.reject(new Error('ENOSPC')) })
  const { size } = statSync(join(directory, 'mfs'))
  await full.drop(full.all().filter((_, at) => at % 2 === 1))
  expect([listed(), statSync(join(directory, 'mfs')).size, sync.mock.calls.length]).toEqual([[3, 1], size, 1])
})

test('a torn or damaged record costs only itself', async () => {
  await recordEvery(MINUTE, 3)
  const path = join(directory, 'mfs')
  const sound = readFileSync(path)
  const length = sound.length / 3
  for (let at = length; at < 2 * length; at++) {
    writeFileSync(path, Buffer.from(sound).fill((sound[at] as number) ^ 1, at, at + 1))
    expect(listed()).toEqual([2, 0])
    writeFileSync(path, sound.subarray(0, at))
    await open().record('mfs', cid(7))
    expect(listed()).toEqual([7, 0])
  }
})

test('the file does not grow for ever with no collection', async () => {
  await recordEvery(MINUTE, 6000)
  expect(statSync(join(directory, 'mfs')).size).toBeLessThan(100_000)
  expect(listed().slice(0, 2)).toEqual([5999, 5998])
})
