// What users have stored must open in every later release. Neither the fixture nor these values may ever change.
import { cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { openRepo } from '../../src/index.js'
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
