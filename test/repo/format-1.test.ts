// What users have stored must open in every later release. Neither the fixture nor these values may ever change.
import { cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { openRepo } from '../../src/index.js'
import { link } from '../../src/mfs/entries.js'
import { Repo } from '../../src/repo/repo.js'
import { encodeHardLinks } from '../../src/unixfs/attrs.js'
import { Dag } from '../../src/unixfs/dag.js'
import { putDirectory } from '../../src/unixfs/directory-writer.js'
import { writeContent } from '../../src/unixfs/file-writer.js'
import { openTree, V1 } from '../support/memory.js'
import { temporaryDirectory } from '../support/repo.js'
import { sandbox } from '../support/sandbox.js'
import { endOf, expectEveryNode, NODES } from './fixture-nodes.js'

const FIXTURE = new URL('../fixtures/format-1', import.meta.url).pathname
const MFS = 'bafybeiaiyvqoyeclzh7gpv6c3do34borp2hdca7uenem6jzcvh5ulggvbe'
const SITE = 'bafybeied5kpwkiehhbdu2ax453wcbaezcqfj3q3hnwbaeekiwm7qapq7fa'
const PIN = 'QmbEtPQTAhW5HKfLYjW8bvA6HPZiDfXRHsq7fZCkSpJuqR'

test.each(['with', 'without'])('a repo of format 1 opens whole, %s its index', async (index) => {
  const box = sandbox()
  cpSync(FIXTURE, box.repo, { recursive: true })
  if (index === 'without') rmSync(join(box.repo, 'index'), { recursive: true })
  await box.cidfs('gc')
  expect(await box.cidfs('fsck')).toMatch(/clean$/)
  expect(await box.cidfs('pin', 'ls')).toBe(PIN)

  const repo = await openRepo({ repo: box.repo, offline: true })
  onTestFinished(() => repo.close())
  expect(await repo.resolve('/mfs')).toBe(MFS)
  await expectEveryNode(repo, MFS)
  expect(await endOf(repo, `/ipfs/${PIN}/f`, 99)).toBe('pinned\n')
  expect(await endOf(repo, `/ipfs/${SITE}/index.html`, 99)).toBe('published\n')

  // Its config still applies, and it can be written.
  const written = await repo.write('/mfs/again', NODES.deep.text)
  expect((await repo.stat(written)).contentCid).toBe((await repo.stat('/mfs/deep')).contentCid)
})

test.each([
  ['its own, in an upgraded repo', FIXTURE, 'put', 2],
  ['fetched into an upgraded repo', FIXTURE, 'putCached', 1],
  ['in a new repo', undefined, 'put', 1],
])(
  'a table of hard links that only format 1 allowed is read only if it may be from then: %s',
  async (_, from, put, names) => {
    const dir = temporaryDirectory()
    if (from) cpSync(from, dir, { recursive: true })
    const repo = await Repo.open(dir)
    onTestFinished(() => repo.close())
    const writer = new Dag({ put: (cid, bytes) => repo.blocks[put](cid, bytes) })
    const long = Array.from({ length: 18_000 }, (_, n) => `${'x'.repeat(250)}/`.repeat(15) + n)
    const table = await writeContent(writer, V1, [Buffer.from(encodeHardLinks([['a', 'b'], long]), 'latin1')])
    const file = await writer.putRaw(Buffer.from('A'))
    const entries = new Map(Object.entries({ a: file, b: file, table }))
    const attrs = { posix: { uid: 0, gid: 0, hardLinksEntry: 'table' } }
    const { cid } = await putDirectory(writer, V1, undefined, entries, attrs)

    const tree = await openTree({ dag: new Dag(repo.blocks), cid, log: { warn() {} } })
    const node = await tree.find(['a'])
    await link(tree.root, 'c', node)
    expect([table.size > 2 ** 26, node.linkCount]).toEqual([true, names + 1])
  },
)
