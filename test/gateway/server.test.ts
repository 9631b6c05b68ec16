import { once } from 'node:events'
import { connect } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test, vi } from 'vitest'
import { CidfsError } from '../../src/errors.js'
import { TINY, V1 } from '../support/memory.js'
import { counting, gateway, open, pathOf } from './harness.js'
import { typed } from './trees.js'

const failing = (code) => async () => {
  throw new CidfsError(code, 'http://private.internal:5001 failed')
}

test.each([
  ['nobody to ask', undefined, 504, 404],
  ['a remote that is silent', failing('ETIMEDOUT'), 504, 504],
  ['a remote that fails', failing('EIO'), 502, 502],
])('a missing block with %s', async (_, fetch, plain, trustless) => {
  const { get, file, drop } = await gateway({ fetch })
  const [lost, wrapped] = [await file('lost'), await file('lost', typed('text/css'))]
  drop(lost.cid)
  for (const path of [pathOf(lost), pathOf(wrapped), `${pathOf(lost)}?format=raw`, `${pathOf(lost)}?format=car`]) {
    const { headers, text, ...reply } = await get(path)
    const status = path.includes('format') ? trustless : plain
    expect([reply.status, headers['cache-control'], headers.etag]).toEqual([status, 'no-store', undefined])
    expect(text).toContain(pathOf(lost).slice(6))
    expect(text).not.toContain('private')
  }
  expect((await get(pathOf(lost), { accept: 'application/vnd.ipld.raw' })).status).toBe(trustless)
  expect((await get(`${pathOf(lost)}?format=car`, { 'cache-control': 'only-if-cached' })).status).toBe(412)
  expect((await get(pathOf(lost), { 'cache-control': 'only-if-cached' })).status).toBe(412)
})

test('a malformed node is a 502', async () => {
  const { get, dag } = await gateway()
  expect((await get(pathOf(await dag.putNode(1, [], '\x08\x63')))).status).toBe(502)
})

test('a block that is missing after the head has gone out cuts the connection', async () => {
  const { url, file, drop } = await gateway()
  const stored = await file(`${'a'.repeat(V1.chunkSize)}tail`, typed('text/css'))
  drop((await file('tail')).cid)
  for (const query of ['', '?format=car']) {
    const response = await open(url, pathOf(stored) + query)
    expect(response.statusCode).toBe(200)
    await expect(response.toArray()).rejects.toThrow('aborted')
  }
})

test.each(['', '?format=car'])(
  'a client that stops reading stops the work, and one that leaves ends it (%s)',
  async (query) => {
    const { url, file, local, state } = await gateway({ profile: { ...V1, chunkSize: 65536 } })
    const content = Buffer.alloc(1000 * 65536)
    for (let at = 0; at < 1000; at++) content.writeUInt32LE(at, at * 65536)
    const response = await open(url, pathOf(await file(content)) + query)
    await vi.waitUntil(async () => {
      const before = local.gets
      await sleep(150)
      return local.gets === before
    }, 20_000)
    expect([local.gets < 500, state.holds]).toEqual([true, 1])
    response.destroy()
    await vi.waitUntil(() => state.holds === 0, 20_000)
    expect(local.gets).toBeLessThan(500)
  },
)

test('leaving aborts the fetches of every request on the connection', async () => {
  const signals = []
  const fetch = async (_, signal) => {
    signals.push(signal)
    await once(signal, 'abort')
    throw signal.reason
  }
  const { url, file, drop, state } = await gateway({ profile: TINY, fetch })
  const files = [await file(counting(10)), await file(counting(100))]
  const socket = connect(Number(new URL(url).port), '127.0.0.1')
  for (const lost of files) {
    drop(lost.cid)
    socket.write(`GET ${pathOf(lost)} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n`)
  }
  await vi.waitUntil(() => signals.length === 2, 20_000)
  socket.destroy()
  await vi.waitUntil(() => state.holds === 0, 20_000)
  expect(signals.map(({ aborted }) => aborted)).toEqual([true, true])
  expect(state.warnings).toEqual([])
})

test('nothing can be written', async () => {
  const { get, file } = await gateway()
  for (const method of ['POST', 'PUT', 'DELETE']) {
    expect(await get(pathOf(await file('x')), {}, method)).toMatchObject({
      status: 405,
      headers: { allow: 'GET, HEAD, OPTIONS' },
    })
  }
})

test('HTTPHeaders go on every reply, over the defaults for CORS', async () => {
  const HTTPHeaders = {
    'X-Served-By': ['a', 'b'],
    'access-control-allow-origin': ['https://app.example'],
    'Access-Control-Allow-Methods': [],
    'Access-Control-Allow-Headers': ['X-Mine'],
  }
  const { get, file } = await gateway({ config: { HTTPHeaders } })
  for (const { headers } of [
    await get(pathOf(await file('x'))),
    await get('/nowhere'),
    await get('/', {}, 'OPTIONS'),
  ]) {
    expect(headers).toMatchObject({ 'x-served-by': 'a, b', 'access-control-allow-origin': 'https://app.example' })
    expect(headers['access-control-allow-headers']).toMatch(/^X-Mine, Content-Type, Range/)
    expect(headers['access-control-allow-methods']).toBeUndefined()
  }
})
