// What users have stored must open in every later release. Neither the fixture nor these values may ever change.
import { cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { openRepo } from '../../src/index.js'
import { canMount } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'
import { endOf, expectEveryNode, NODES } from './fixture-nodes.js'

const FIXTURE = new URL('../fixtures/format-2', import.meta.url).pathname
const BEFORE = 'bafybeied7p7gm7tbwtjy4hvshllfc346umataxlrgaydudymwszbextlk4'
const PIN = 'QmbEtPQTAhW5HKfLYjW8bvA6HPZiDfXRHsq7fZCkSpJuqR'
const SHARED = 'bafkreigptglvvj4zl6wyn6xh6oyjaukd6mffeuazitp7eyacv7ezyo4ede'
const FETCHED = 'bafkreihw4n43ay4qktcrqbx5lvtzjdf4v26tksyosgtwqojswbb4lq52gi'
const IMAGE = 'bafybeiacpbdrtzsleq52bxfwntb7m5kmcqmxa2a2yv4ttxx7mymmqnpue4'

function copyOfFixture() {
  const box = sandbox()
  cpSync(FIXTURE, box.repo, { recursive: true })
  return box
}

test.each(['with', 'without'])('a repo of format 2 opens whole, %s its index', async (index) => {
  const box = copyOfFixture()
  if (index === 'without') rmSync(join(box.repo, 'index'), { recursive: true })
  expect(await box.cidfs('log', '/mfs')).toContain(`2026-12-20T00:24:06.564Z\t${BEFORE}`)
  await box.cidfs('gc')
  expect(await box.cidfs('fsck')).toMatch(/clean$/)
  expect(await box.cidfs('share', 'ls')).toBe(SHARED)
  expect(await box.cidfs('image', 'ls')).toMatch(new RegExp(`^tiny\\s+${IMAGE}`))

  const repo = await openRepo({ repo: box.repo, offline: true })
  onTestFinished(() => repo.close())
  expect(await repo.resolve('/snapshots/before')).toBe(BEFORE)
  await expectEveryNode(repo, BEFORE)
  for (const [path, text] of [
    [`/ipfs/${PIN}/f`, 'pinned\n'],
    [SHARED, 'shared\n'],
    [FETCHED, 'fetched\n'],
    [`/ipfs/${IMAGE}/rootfs/file`, 'layer\n'],
  ])
    expect(await endOf(repo, path, 99)).toBe(text)

  // The rest was in the journal alone.
  expect((await box.cidfs('diff', '/snapshots/before', '/mfs')).split('\n').sort()).toEqual(
    ['A\tmoved', 'A\tnew', 'A\tpointer', 'A\tsticky/new', 'D\tfifo', 'D\tsocket', 'M\tdeep'].sort(),
  )
  const deep = Buffer.from(NODES.deep.text).fill(0, 100, 2100).fill('EDIT', 5000, 5004)
  expect(await endOf(repo, '/mfs/deep', Infinity)).toBe(deep.toString())
  expect(await repo.stat('/mfs/deep')).toMatchObject({ xattrs: { 'user.note': btoa('late') } })
  expect(await repo.stat('/mfs/sticky/new')).toMatchObject({ nlink: 2, size: 11, mtime: { secs: 1_700_000_001 } })
})

test.runIf(canMount() && process.platform === 'linux')(
  'a repo of format 2 keeps its inode numbers and times',
  async () => {
    const box = copyOfFixture()
    await box.mount()
    expect((await box.sh("cd mnt/mfs; stat -c '%n %i %.3Z %X' deep new sharded/file-7")).split('\n')).toEqual([
      'deep 3398372488531014 1797726275.526 1700000001',
      'new 4277251650959450 1797726275.543 1600000000',
      'sharded/file-7 2838506438969146 1797726243.634 1700000000',
    ])
  },
)
