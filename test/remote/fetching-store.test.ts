import { truncateSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test, vi } from 'vitest'
import { formatCid, multihashOf } from '../../src/ipld/cid.js'
import { fetchTree } from '../../src/remote/fetch-tree.js'
import { PACK_HEADER, packPath } from '../../src/repo/pack-format.js'
import { answer, Blocks, deadUrl, mockServer, openRemotes, stall, temporaryDirectory } from './mocks.js'

const blocks = new Blocks()
const hello = blocks.raw('hello')
const other = blocks.raw('other')
const through = (servers, timeout = '5s') => openRemotes({ gateway: servers.map(({ url }) => url), timeout })

function endless(reply, chunk) {
  const pump = () => {
    while (!reply.destroyed && reply.write(chunk));
  }
  reply.on('drain', pump)
  pump()
}

const FAULTS = {
  lies: answer(200, 'jello'),
  'sends nothing': answer(200, ''),
  'has nothing': answer(404),
  fails: answer(502),
  stalls: stall,
  'stalls in an error': (_, reply) => reply.writeHead(404).write('x'),
  'stalls in the body': (_, reply) => reply.write('hel'),
  trickles: (_, reply) => {
    const timer = setInterval(() => reply.write('h'), 20)
    reply.once('close', () => clearInterval(timer))
  },
  'cuts the reply short': (_, reply) =>
    reply.writeHead(200, { 'content-length': 5 }).write('hel', () => reply.destroy()),
  'never ends': (_, reply) => endless(reply, Buffer.alloc(65536)),
  'is busy for an hour': answer(429, '', { 'retry-after': '3600' }),
  'redirects in a circle': ({ url }, reply) => reply.writeHead(302, { location: url.pathname }).end(),
  'speaks no HTTP': (_, reply) => reply.socket.end('garbage\r\n'),
}

describe.each(Object.entries(FAULTS))('a gateway that %s', (_, fault) => {
  test('gives an error that is not ENOENT, and nothing is stored', async () => {
    const { store } = await through([await mockServer(fault)], '150ms')
    const error = await store.get(hello).catch((thrown) => thrown)
    expect(['EIO', 'ETIMEDOUT']).toContain(error.code)
    expect(error.message).toMatch(new RegExp(`^cannot fetch block ${formatCid(hello)} .*--kubo.*--gateway`))
    expect(store.localSize(hello)).toBeUndefined()
  })

  test('is asked once, and then passed over', async () => {
    const bad = await mockServer(fault)
    const { store } = await through([bad, await mockServer(blocks.serve)], '600ms')
    expect(String(await store.get(hello))).toBe('hello')
    const asked = bad.requests.length
    expect(String(await store.get(other))).toBe('other')
    expect([asked > 0, bad.requests.length]).toEqual([true, asked])
    await vi.waitFor(() => expect(bad.open).toBe(0))
  })
})

test('nothing is contacted until a block is missing, and a block is fetched once', async () => {
  const gateway = await mockServer(blocks.serve)
  const { store } = await through([{ url: await deadUrl() }, gateway])
  await store.put(other, blocks.get(other))
  await store.get(other)
  expect(gateway.requests).toEqual([])
  await Promise.all(Array.from({ length: 50 }, () => store.get(hello)))
  await store.get(hello)
  expect(gateway.requests.length).toBe(1)
})

test('--offline contacts nobody', async () => {
  const gateway = await mockServer(blocks.serve)
  const { store } = await openRemotes({ offline: true, gateway: [gateway.url], kubo: gateway.url })
  await expect(store.get(hello)).rejects.toMatchObject({ code: 'EIO' })
  expect(gateway.requests).toEqual([])
})

test('a shared request ends only when everyone has left, and holds up no other', async () => {
  const gateway = await mockServer(stall)
  const { store } = await through([gateway], '1m')
  const [first, second] = [new AbortController(), new AbortController()]
  const stalled = Array.from({ length: 100 }, (_, n) =>
    store.get(blocks.raw(`${n}`), second.signal).catch((e) => e.code),
  )
  const early = store.get(blocks.raw('0'), first.signal)
  await vi.waitFor(() => expect(gateway.open).toBe(100), 5000)
  first.abort()
  await expect(early).rejects.toMatchObject({ code: 'EINTR' })
  gateway.handle = blocks.serve
  expect(String(await store.get(hello))).toBe('hello')
  await vi.waitFor(() => expect(gateway.open).toBe(100))
  second.abort()
  expect(new Set(await Promise.all(stalled))).toEqual(new Set(['EINTR']))
  await vi.waitFor(() => expect(gateway.open).toBe(0))
})

test('Retry-After is obeyed by every request', async () => {
  const gateway = await mockServer((request, reply) => {
    gateway.handle = blocks.serve
    answer(429, '', { 'retry-after': '1' })(request, reply)
  })
  const { store } = await through([gateway])
  const first = store.get(hello)
  await sleep(300)
  expect((await Promise.all([first, store.get(other)])).map(String)).toEqual(['hello', 'other'])
  const [refused, ...later] = gateway.requests
  expect(later.map(({ at }) => at - refused.at > 990)).toEqual([true, true])
})

test('a passing fault of the only gateway is retried', async () => {
  const faults = [FAULTS.fails, FAULTS['cuts the reply short']]
  const { store } = await through([await mockServer((...exchange) => (faults.shift() ?? blocks.serve)(...exchange))])
  expect(String(await store.get(hello))).toBe('hello')
})

test('a remote that refuses connections is waited for', async () => {
  const socket = `${temporaryDirectory()}/gateway.sock`
  const { store, remotes } = await through([{ url: `unix:${socket}` }], '1m')
  const reading = store.get(hello)
  await vi.waitFor(() => expect(remotes.traffic()[0]?.failures).toBeGreaterThan(3), 30_000)
  expect(remotes.waits()).toMatchObject([{ cid: formatCid(hello) }])
  await mockServer(blocks.serve, socket)
  expect([String(await reading), remotes.waits()]).toEqual(['hello', []])
})

test('a slow reply that keeps coming may outlast the timeout', async () => {
  const large = blocks.raw(Buffer.alloc(8 * 32768, 7))
  const gateway = await mockServer(async (_, reply) => {
    for (let part = 0; part < 8; part++) await sleep(100, reply.write(Buffer.alloc(32768, 7)))
    reply.end()
  })
  expect((await (await through([gateway], '500ms')).store.get(large)).equals(blocks.get(large))).toBe(true)
})

test('a redirect is followed without the credentials', async () => {
  const target = await mockServer(blocks.serve)
  const front = await mockServer(({ url }, reply) =>
    reply.writeHead(301, { location: target.url + url.pathname + url.search }).end(),
  )
  const { store } = await through([{ url: front.url.replace('//', '//me:secret@') }])
  expect(String(await store.get(hello))).toBe('hello')
  expect([front, target].map(({ requests }) => requests[0].headers.authorization)).toEqual([
    `Basic ${btoa('me:secret')}`,
    undefined,
  ])
})

test('a block damaged on disk is fetched again', async () => {
  const { store, repo } = await through([await mockServer(blocks.serve)])
  await store.get(hello)
  await repo.blocks.sync()
  const { pack, offset } = repo.index.find(multihashOf(hello))
  truncateSync(packPath(repo.paths.packs, pack), offset + 1)
  await expect(repo.blocks.get(hello)).rejects.toThrow('damaged')
  expect(String(await store.get(hello))).toBe('hello')
})

describe('whole trees', () => {
  const leaves = Object.fromEntries(Array.from({ length: 40 }, (_, n) => [`f${n}`, blocks.raw(`leaf ${n}`)]))
  const root = blocks.node({ a: blocks.node(leaves), b: hello, c: hello })
  const missing = async (store) => (await blocks.below(root)).filter((cid) => store.localSize(cid) === undefined)
  const withCar = (sendCar) => (request, reply) =>
    request.url.searchParams.get('format') === 'car' ? sendCar(reply) : blocks.serve(request, reply)

  test('come in one request, and in none once they are here', async () => {
    const gateway = await mockServer(blocks.serve)
    const { store } = await through([gateway])
    await fetchTree(store, root)
    await fetchTree(store, root)
    expect([await missing(store), gateway.requests.length]).toEqual([[], 1])
  })

  const forged = Buffer.from(blocks.frame(root))
  forged[forged.length - 1] ^= 1
  test.each([
    ['is refused', (reply) => reply.writeHead(406).end()],
    ['stalls', (reply) => reply.write(Buffer.concat([PACK_HEADER, blocks.frame(root)]))],
    ['is cut short', (reply) => reply.end(Buffer.concat([PACK_HEADER, blocks.frame(root).subarray(0, 60)]))],
    ['is forged', (reply) => reply.end(Buffer.concat([PACK_HEADER, forged]))],
    ['declares a huge block', (reply) => reply.write(Buffer.concat([PACK_HEADER, Buffer.from('ffffffff7f', 'hex')]))],
    ['is endless padding', (reply) => endless(reply, Buffer.alloc(65536))],
    ['is endless other blocks', (reply) => reply.write(PACK_HEADER, () => endless(reply, blocks.frame(other)))],
  ])('come block by block when the CAR %s', async (_, sendCar) => {
    const { store } = await through([await mockServer(withCar(sendCar))], '20s')
    await fetchTree(store, root)
    expect([await missing(store), store.localSize(other)]).toEqual([[], undefined])
    expect(await store.get(root)).toEqual(blocks.get(root))
  })

  test('fail with the CID of the block that nobody has', async () => {
    const lost = new Blocks().raw('lost')
    const { store } = await through([await mockServer(blocks.serve)])
    await expect(fetchTree(store, blocks.node({ lost, root }))).rejects.toThrow(formatCid(lost))
  })

  test("a directory's entity is its shards, without its entries", async () => {
    const SHARD = '\x08\x05\x30\x80\x02'
    const shards = [blocks.node({ '01x': hello }, SHARD), blocks.node({ '02y': other }, SHARD)]
    const top = blocks.node({ '0A': shards[0], '0B': shards[1], '0Cz': leaves.f0 }, SHARD)
    const gateway = await mockServer(blocks.serve)
    const { store } = await through([gateway])
    await store.get(top)
    await store.fetchAhead(top, 'entity')
    await store.fetchAhead(top, 'entity')
    const isHere = [...shards, hello, leaves.f0].map((cid) => store.localSize(cid) !== undefined)
    expect([isHere, gateway.requests.length]).toEqual([[true, true, false, false], 2])
  })
})
