// What users have stored must open in every later release. Neither the fixture nor these values may ever change.
import { cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { openRepo } from '../../src/index.js'
import { sandbox } from '../support/sandbox.js'

const FIXTURE = new URL('../fixtures/format-1', import.meta.url).pathname
const MFS = 'bafybeiaiyvqoyeclzh7gpv6c3do34borp2hdca7uenem6jzcvh5ulggvbe'
const SITE = 'bafybeied5kpwkiehhbdu2ax453wcbaezcqfj3q3hnwbaeekiwm7qapq7fa'
const PIN = 'QmbEtPQTAhW5HKfLYjW8bvA6HPZiDfXRHsq7fZCkSpJuqR'

const numbers = (count) => Array.from({ length: count }, (_, index) => index + 1)
const file = (text, more) => ({ type: 'file', mode: 0o644, size: text.length, text, ...more })
const NODES = {
  sticky: { type: 'directory', mode: 0o1777 },
  sharded: { type: 'directory', mode: 0o755 },
  links: { type: 'directory', mode: 0o755 },
  empty: file('', { mtime: { secs: -86_400, nsecs: 0 } }),
  'not-utf8-%ff': file(''),
  deep: file(`${numbers(3000).join('\n')}\n`),
  sparse: { type: 'file', size: 2 ** 30 + 3, text: '\0\0end' },
  setuid: file('tool\n', { mode: 0o4750, uid: 12, gid: 34 }),
  xattrs: file('typed\n', {
    mode: 0o664,
    mimeType: 'text/css',
    xattrs: {
      'user.mime_type': btoa('text/css'),
      'security.capability': 'AAAAAgAgAAAAAAAAAAAAAAAAAAA=',
      'system.posix_acl_access': 'AgAAAAEABgD/////AgAGANIEAAAEAAQA/////xAABgD/////IAAEAP////8=',
    },
  }),
  symlink: { type: 'symlink', target: '../elsewhere' },
  char: { type: 'char', major: 1, minor: 3 },
  block: { type: 'block', major: 259, minor: 70_000 },
  fifo: { type: 'fifo' },
  socket: { type: 'socket' },
  linked: file('linked\n', { nlink: 2 }),
  'sticky/twin': file('linked\n', { nlink: 2 }),
  'links/first': file('many\n', { nlink: 271 }),
  ...Object.fromEntries(numbers(270).map((i) => [`links/${String(i).padStart(250, '0')}`, { type: 'file', size: 5 }])),
  ...Object.fromEntries(numbers(40).map((i) => [`sharded/file-${i}`, file(`${i}\n`)])),
}

async function endOf(repo, path, length) {
  const opened = await repo.open(path)
  return Buffer.from(await opened.read(Math.max(0, opened.size - length))).toString()
}

async function countBelow(repo, cid) {
  let count = 0
  for await (const entry of repo.list(cid)) {
    count += 1 + ((await repo.stat(entry.cid)).type === 'directory' ? await countBelow(repo, entry.cid) : 0)
  }
  return count
}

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
  expect(await countBelow(repo, MFS)).toBe(Object.keys(NODES).length)
  for (const [path, { text, ...stat }] of Object.entries(NODES)) {
    const usual = { uid: 0, gid: 0, mtime: { secs: 1_700_000_000, nsecs: 123_456_789 } }
    expect(await repo.stat(`ipfs://${MFS}/${path}`), path).toMatchObject({ ...usual, ...stat })
    if (text !== undefined) expect(await endOf(repo, `ipfs://${MFS}/${path}`, text.length), path).toBe(text)
  }
  expect(await endOf(repo, `/ipfs/${PIN}/f`, 99)).toBe('pinned\n')
  expect(await endOf(repo, `/ipfs/${SITE}/index.html`, 99)).toBe('published\n')

  // Its config still applies, and it can be written.
  const written = await repo.write('/mfs/again', NODES.deep.text)
  expect((await repo.stat(written)).contentCid).toBe((await repo.stat('/mfs/deep')).contentCid)
})
