import { createHash } from 'node:crypto'
import { lstat, open, readdir, readFile, readlink } from 'node:fs/promises'
import { join } from 'node:path'
import { beforeAll, describe, expect, test } from 'vitest'
import { DRIVERS } from '../support/drivers.js'
import { canMount, hasTools, hasVectors, VECTORS } from '../support/requirements.js'
import { sharedSandbox } from '../support/sandbox.js'
import { readVectors } from '../support/vector-trees.js'

const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex')
const CARS = Object.entries(readVectors('cars/expected.json', {}))

async function checkRanges(path, ranges) {
  const file = await open(path)
  for (const { offset, length, missing, sha256: digest } of ranges) {
    const reading = file.read(Buffer.alloc(length), 0, length, offset)
    if (missing) await expect(reading).rejects.toMatchObject({ code: 'EIO' })
    else expect(sha256((await reading).buffer)).toBe(digest)
  }
  await file.close()
}

async function checkEntry(root, entry, entries) {
  const path = join(root, entry.path)
  if (entry.type === 'unknown') return expect(lstat(path)).rejects.toMatchObject({ code: 'EIO' })
  const stat = await lstat(path)
  const type = stat.isDirectory() ? 'directory' : stat.isSymbolicLink() ? 'symlink' : stat.isFile() && 'file'
  expect(type, path).toBe(entry.type === 'other' ? 'file' : entry.type)
  if (entry.size !== undefined) expect(stat.size, path).toBe(entry.size)
  expect(Math.floor(stat.mtimeMs / 1000), path).toBe(entry.mtime?.secs ?? 0)
  if (type === 'symlink') return expect(await readlink(path)).toBe(entry.target)
  expect(stat.mode & 0o7777, path).toBe(entry.mode ?? (type === 'file' ? 0o644 : 0o755))
  if (entry.sha256) expect(sha256(await readFile(path)), path).toBe(entry.sha256)
  if (entry.ranges) await checkRanges(path, entry.ranges)
  if (type !== 'directory') return
  const prefix = entry.path === '' ? '' : `${entry.path}/`
  const below = entries.filter((other) => other !== entry && other.path.startsWith(prefix))
  const names = below.map((other) => other.path.slice(prefix.length)).filter((name) => !name.includes('/'))
  expect((await readdir(path)).sort(), path).toEqual(names.sort())
}

describe.runIf(canMount() && hasVectors() && hasTools('getfattr')).each(DRIVERS)('public CARs on %s', (driver) => {
  const box = sharedSandbox()
  let mount
  beforeAll(async () => {
    await box.cidfs('car', 'import', ...CARS.map(([name]) => join(VECTORS, 'cars', name)))
    mount = await box.mount('--driver', driver)
  })

  test.each(CARS)('%s reads as expected', async (_, { root, entries }) => {
    const top = join(mount.ipfs, root)
    for (const entry of entries) await checkEntry(top, entry, entries)

    const present = entries.filter(({ type }) => type !== 'unknown')
    const paths = present.map(({ path }) => join(top, path))
    const { stdout } = await box.run('getfattr', ['-h', '--absolute-names', '-n', 'ipfs.cid', ...paths])
    expect(Array.from(stdout.matchAll(/^ipfs\.cid="(.*)"$/gm), ([, cid]) => cid)).toEqual(present.map(({ cid }) => cid))
  })

  test('ipfs/ lists the pinned CIDs', async () => {
    expect((await readdir(mount.ipfs)).sort()).toEqual((await box.cidfs('pin', 'ls')).split('\n').sort())
    expect(await readdir(mount.ipfs)).toContain(CARS[0][1].root)
  })

  test('a listing tells files, directories and symlinks apart', async () => {
    const { root } = Object.fromEntries(CARS)['cidv0-symlink.car']
    expect(await box.sh(`find mnt/ipfs/${root} -printf '%y %P\\n' | sort`)).toBe('d \nf foo\nl bar')
  })
})
