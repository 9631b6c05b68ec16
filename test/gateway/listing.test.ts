import { once } from 'node:events'
import { expect, test, vi } from 'vitest'
import { NO_ATTRS } from '../../src/unixfs/attrs.js'
import { nameFromText } from '../../src/unixfs/name.js'
import { TINY } from '../support/memory.js'
import { gateway, open, pathOf } from './harness.js'
import { MTIME, typed } from './trees.js'

/** The text of each cell, without the CID's. */
const rowsOf = (html) =>
  [...html.matchAll(/<tr[^>]*>(<td.*?)<\/tr>/g)].map(([, row]) =>
    [...row.matchAll(/<td.*?>(.*?)<\/td>/g)].map(([, cell]) => cell.replace(/<.*?>/g, '')).slice(0, -1),
  )

const numbered = (count, make) => Object.fromEntries(Array.from({ length: count }, (_, at) => [`f${at}`, make(at)]))

test('a listing shows mode, owner, size and time, with directories first', async () => {
  const { get, directory, file, symlink } = await gateway()
  const posix = { uid: 0, gid: 0 }
  const root = await directory({
    a10: file('x'.repeat(2048), typed('text/css')),
    a2: 'plain',
    link: symlink('a2'),
    null: file('', { mode: 0o666, mtime: MTIME, posix: { ...posix, kind: 1, major: 1, minor: 3 } }),
    su: file('', { mode: 0o6741, mtime: { secs: 2 ** 52, nsecs: 0 }, posix }),
    tmp: directory({}, { mode: 0o1777, mtime: MTIME, posix }),
  })
  expect(rowsOf((await get(`${pathOf(root)}/`)).text)).toEqual([
    ['tmp', 'drwxrwxrwt', '0:0', '', '2023-11-14 22:13'],
    ['a2', '-rw-r--r--', '', '5 B', ''],
    ['a10', '-rw-r-----', '12:34', '2.0 KiB', '2023-11-14 22:13'],
    ['link → a2', 'lrwxrwxrwx', '', '', ''],
    ['null', 'crw-rw-rw-', '0:0', '1, 3', '2023-11-14 22:13'],
    ['su', '-rwsr-S--x', '0:0', '0 B', ''],
  ])
})

test('hostile names stay text, and each link leads to its own file', async () => {
  const { get, directory, symlink } = await gateway()
  const texts = [
    '<img src=x>',
    '"><b>',
    "' x='",
    'a&amp;b',
    'a?b#c',
    '%41',
    'a/b',
    'a\\b',
    'javascript:x',
    'a\nb',
    '日本語',
  ]
  const names = [...texts.map(nameFromText), 'caf\xe9', nameFromText('\u202egpj.exe')]
  const entries = Object.fromEntries(names.map((name, at) => [name, `file ${at}`]))
  const inner = directory({ ...entries, '..': 'dots', link: symlink('</bdi><img>') }, NO_ATTRS, (name) => name)
  const path = `${pathOf(await directory({ '</title><img>': inner }))}/%3C%2Ftitle%3E%3Cimg%3E/`
  const { text, headers } = await get(path)
  expect(text).not.toMatch(/<img|<b>|\u202e/)
  expect(text).toContain('caf<mark>\\xE9</mark>')
  expect(text).toContain('>日本語<')
  expect(headers['content-security-policy']).toMatch(/^default-src 'none'/)
  const links = [...text.matchAll(/<td><a href="([^"]*)">/g)]
    .map(([, href]) => href)
    .filter((href) => !/\/(\.\.|link)$/.test(href))
  const bodies = await Promise.all(links.map(async (href) => (await get(href)).text))
  expect(bodies.sort()).toEqual(Object.values(entries).sort())
})

test('above the threshold no child is loaded', async () => {
  const { get, directory, file, local } = await gateway({ config: { FastDirIndexThreshold: 3 } })
  const listOf = async (count) => {
    const root = await directory(numbered(count, (at) => file(`${count} ${at}`, typed('text/css'))))
    const before = local.gets
    return { rows: rowsOf((await get(`${pathOf(root)}/`)).text), gets: local.gets - before }
  }
  expect(await listOf(4)).toEqual({ rows: [['f0'], ['f1'], ['f2'], ['f3']], gets: 1 })
  expect((await listOf(3)).gets).toBe(4)
})

test('a sharded directory streams: rows arrive while a shard is awaited', async () => {
  let deliver = (_) => {}
  const held = new Promise((resolve) => {
    deliver = resolve
  })
  const { url, directory, drop } = await gateway({
    profile: TINY,
    config: { FastDirIndexThreshold: 5 },
    fetch: () => held,
  })
  const root = await directory(numbered(200, () => 'x'))
  const shard = drop(root.links.at(-1).cid)
  const response = await open(url, `${pathOf(root)}/`)
  let html = ''
  response.setEncoding('utf8').on('data', (part) => {
    html += part
  })
  await vi.waitUntil(() => rowsOf(html).length > 100)
  expect(html).not.toContain('</html>')
  deliver(shard)
  await once(response, 'end')
  expect(rowsOf(html).flat().sort()).toEqual(Object.keys(numbered(200, () => 0)).sort())
})

test('a directory with a missing child still lists, and is not cached', async () => {
  const { get, directory, file, drop } = await gateway()
  const lost = await file('lost', typed('text/css'))
  const root = await directory({ here: 'x', lost })
  drop(lost.cid)
  const { status, headers, text } = await get(`${pathOf(root)}/`)
  expect([status, headers['cache-control'], headers.etag]).toEqual([200, 'no-store', undefined])
  expect(rowsOf(text)).toEqual([
    ['here', '-rw-r--r--', '', '1 B', ''],
    ['lost', 'unavailable'],
  ])
})
