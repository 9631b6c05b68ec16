import { describe, expect, test } from 'vitest'
import { formatCid } from '../../src/ipld/cid.js'
import { TINY } from '../support/memory.js'
import { counting, gateway, KEY, pathOf } from './harness.js'
import { MTIME, typed } from './trees.js'

const MODIFIED = new Date(MTIME.secs * 1000).toUTCString()

describe('Content-Type', () => {
  test.each(['message/rfc822', 'application/xhtml+xml', 'text/css', 'text/plain; charset=koi8-r'])(
    'a bare CID stored as %s is served as that, and so is a Metadata wrapper',
    async (type) => {
      const { get, file, wrapper } = await gateway()
      for (const stored of [await file('<html>', typed(type)), await wrapper('<html>', type)]) {
        expect(await get(pathOf(stored))).toMatchObject({ text: '<html>', headers: { 'content-type': type } })
        expect((await get(`${pathOf(stored)}?filename=a.png`)).headers['content-type']).toBe(type)
      }
    },
  )

  test('with none stored it goes by ?filename=, the name, then the bytes', async () => {
    const { get, directory } = await gateway()
    const root = pathOf(await directory({ 'a.css': '<html>', page: '<html>' }))
    const typeOf = async (path) => (await get(root + path)).headers['content-type']
    expect(await typeOf('/a.css?filename=b.svg')).toBe('image/svg+xml')
    expect(await typeOf('/a.css')).toBe('text/css; charset=utf-8')
    expect(await typeOf('/page')).toBe('text/html')
  })

  test('a stored type that is not valid is ignored', async () => {
    const { get, file } = await gateway()
    const { headers } = await get(pathOf(await file('hello', typed('text/html\r\nSet-Cookie: a=b'))))
    expect(headers['content-type']).toBe('text/plain; charset=utf-8')
    expect(headers['set-cookie']).toBeUndefined()
  })
})

test('HEAD gives the headers of GET and no body', async () => {
  const { get, file } = await gateway()
  const stored = await file('hello', typed('text/css'))
  const headers = {
    'content-length': '5',
    etag: `"${formatCid(stored.cid)}"`,
    'last-modified': MODIFIED,
    'cache-control': 'public, max-age=29030400, immutable',
    'accept-ranges': 'bytes',
    'x-ipfs-path': pathOf(stored),
  }
  expect(await get(pathOf(stored))).toMatchObject({ status: 200, headers, text: 'hello' })
  expect(await get(pathOf(stored), {}, 'HEAD')).toMatchObject({ status: 200, headers, text: '' })
})

test('conditions are met by the ETag or the date', async () => {
  const { get, file } = await gateway()
  const stored = await file('hello', typed('text/css'))
  const etag = `"${formatCid(stored.cid)}"`
  for (const [headers, status] of [
    [{ 'if-none-match': `"other", W/${etag}` }, 304],
    [{ 'if-none-match': '"other"', 'if-modified-since': MODIFIED }, 200],
    [{ 'if-modified-since': MODIFIED }, 304],
    [{ 'if-modified-since': new Date(0).toUTCString() }, 200],
    [{ 'if-modified-since': 'nonsense' }, 200],
    [{ 'if-match': '"other"' }, 412],
    [{ 'if-range': etag, range: 'bytes=1-' }, 206],
    [{ 'if-range': '"other"', range: 'bytes=1-' }, 200],
  ]) {
    expect([headers, (await get(pathOf(stored), headers)).status]).toEqual([headers, status])
  }
})

test('under /ipns the cache follows the TTL, and a date never hides a change', async () => {
  const { get, file, directory, published } = await gateway()
  published.set(KEY, `${pathOf(await directory({ é: directory({ a: file('old', typed('text/css')) }) }))}/é`)
  const reply = await get(`/ipns/${KEY}/a`, { 'if-modified-since': new Date().toUTCString() })
  expect(reply).toMatchObject({ status: 200, text: 'old', headers: { 'cache-control': 'public, max-age=90' } })
})

describe('ranges', () => {
  const TEXT = counting(200)

  test.each([
    ['bytes=10-40', 10, 41],
    ['bytes=190-', 190, 200],
    ['bytes=-7', 193, 200],
    ['bytes=-999', 0, 200],
    ['bytes=150-99999999999999999999', 150, 200],
    ['bytes=500-600, 3-3', 3, 4],
  ])('%s', async (range, start, end) => {
    const { get, file } = await gateway({ profile: TINY })
    const headers = { 'content-range': `bytes ${start}-${end - 1}/200`, 'content-length': String(end - start) }
    expect(await get(pathOf(await file(TEXT)), { range })).toMatchObject({
      status: 206,
      headers,
      text: TEXT.slice(start, end),
    })
  })

  test('one past the end is refused, and one that is malformed or repeats itself is ignored', async () => {
    const { get, file } = await gateway()
    const path = pathOf(await file(TEXT))
    expect(await get(path, { range: 'bytes=200-' })).toMatchObject({
      status: 416,
      headers: { 'content-range': 'bytes */200' },
    })
    for (const range of ['bytes=9-2', 'bytes=-', 'lines=1-2', 'bytes=0-,0-']) {
      expect(await get(path, { range })).toMatchObject({ status: 200, text: TEXT })
    }
  })

  test('several come as parts', async () => {
    const { get, file } = await gateway()
    const { headers, text } = await get(pathOf(await file('abcdef', typed('text/css'))), { range: 'bytes=4-,0-1' })
    const boundary = /^multipart\/byteranges; boundary=(.+)/.exec(headers['content-type'])[1]
    const part = (range, body) =>
      `--${boundary}\r\nContent-Type: text/css\r\nContent-Range: bytes ${range}/6\r\n\r\n${body}\r\n`
    expect(text).toBe(`${part('4-5', 'ef')}${part('0-1', 'ab')}--${boundary}--\r\n`)
  })

  test('a range needs only its own blocks, even where the type would be sniffed', async () => {
    const { get, file, drop } = await gateway({ profile: TINY })
    const path = pathOf(await file(TEXT))
    drop((await file(TEXT.slice(16, 32))).cid)
    expect(await get(path, { range: 'bytes=0-15' })).toMatchObject({ status: 206, text: TEXT.slice(0, 16) })
    expect(await get(path, { range: 'bytes=32-' })).toMatchObject({ status: 206, text: TEXT.slice(32) })
  })
})

test('?filename= and ?download= name the download, and stay text', async () => {
  const { get, directory } = await gateway()
  const path = `${pathOf(await directory({ 'тест.txt': 'x' }))}/${encodeURIComponent('тест.txt')}`
  const dispositionOf = async (query) => (await get(path + query)).headers['content-disposition']
  expect(await dispositionOf('')).toBeUndefined()
  expect(await dispositionOf('?filename=a.txt')).toBe('inline; filename="a.txt"')
  expect(await dispositionOf('?download=true')).toBe(
    `attachment; filename="____.txt"; filename*=UTF-8''%D1%82%D0%B5%D1%81%D1%82.txt`,
  )
  expect(await dispositionOf('?filename=a%22%0D%0Ab:%27')).toBe(
    `inline; filename="a___b:'"; filename*=UTF-8''a%22%0D%0Ab%3A%27`,
  )
})

test('a directory gets its slash, and then its index.html', async () => {
  const { get, directory } = await gateway()
  const root = pathOf(await directory({ 'a b': directory({ 'index.html': 'home' }) }))
  expect(await get(`${root}/a%20b?x=1`)).toMatchObject({ status: 301, headers: { location: `${root}/a%20b/?x=1` } })
  expect(await get(`${root}/a%20b/`)).toMatchObject({
    status: 200,
    text: 'home',
    headers: { 'content-type': 'text/html' },
  })
})

test('a symlink gives its target and is not followed', async () => {
  const { get, directory, symlink } = await gateway()
  const root = pathOf(await directory({ etc: symlink('/etc') }))
  expect(await get(`${root}/etc`)).toMatchObject({ text: '/etc', headers: { 'content-type': 'inode/symlink' } })
  expect((await get(`${root}/etc/passwd`)).status).toBe(404)
})
