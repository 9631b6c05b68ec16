// The tree that scripts/make-fixture.sh puts in the fixture of every format. These values may never change.
import { expect } from 'vitest'

const numbers = (count) => Array.from({ length: count }, (_, index) => index + 1)
const file = (text, more) => ({ type: 'file', mode: 0o644, size: text.length, text, ...more })
export const NODES = {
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

export async function endOf(repo, path, length) {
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

export async function expectEveryNode(repo, root) {
  expect(await countBelow(repo, root)).toBe(Object.keys(NODES).length)
  for (const [path, { text, ...stat }] of Object.entries(NODES)) {
    const usual = { uid: 0, gid: 0, mtime: { secs: 1_700_000_000, nsecs: 123_456_789 } }
    expect(await repo.stat(`ipfs://${root}/${path}`), path).toMatchObject({ ...usual, ...stat })
    if (text !== undefined) expect(await endOf(repo, `ipfs://${root}/${path}`, text.length), path).toBe(text)
  }
}
