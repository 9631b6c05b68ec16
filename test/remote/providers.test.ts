import { expect, test } from 'vitest'
import { Gateway } from '../../src/remote/gateway.js'
import { Providers } from '../../src/remote/providers.js'
import { lookupPublic, mayBePublic } from '../../src/remote/public-address.js'
import { Router } from '../../src/remote/router.js'
import { answer, Blocks, mockServer, openRemotes } from './mocks.js'

const blocks = new Blocks()
const hello = blocks.raw('hello')
const { signal } = new AbortController()
const naming = (...Addrs) => answer(200, JSON.stringify({ Providers: [{ Schema: 'peer', Addrs }, null, { Addrs: 5 }] }))

test.each(
  `127.0.0.1 0.0.0.0 10.1.2.3 172.31.0.1 192.168.1.1 169.254.1.1 100.64.0.1 224.0.0.1 ::1 :: fe80::1 fd00::1
  ::ffff:10.0.0.1 64:ff9b::a00:1 2002:a00:1:: localhost a.localhost. printer.local intranet`.split(/\s+/),
)('%s is not public', (host) => expect(mayBePublic(host)).toBe(false))

test.each(['203.0.113.5', '172.32.0.1', '2001:db8::1', 'provider.example'])('%s may be public', (host) =>
  expect(mayBePublic(host)).toBe(true),
)

test.each([true, false])('what a lookup returns is checked too (all: %s)', async (all) => {
  const errorOf = (host) => new Promise((done) => lookupPublic(host, { all }, done))
  expect(await errorOf('127.0.0.1')).toMatchObject({ message: '127.0.0.1 is not a public address' })
  expect(await errorOf('203.0.113.5')).toBeNull()
})

test('a provider on loopback is never dialled, however it is spelt', async () => {
  const provider = await mockServer(blocks.serve)
  const { port } = new URL(provider.url)
  const hosts = [
    'ip4/127.0.0.1',
    'ip4/0.0.0.0',
    'ip6/::ffff:127.0.0.1',
    'dns/localhost',
    'dns4/2130706433',
    'dns/127.1',
  ]
  const router = await mockServer(naming(...hosts.map((host) => `/${host}/tcp/${port}/tls/http`)))
  const { store, remotes } = await openRemotes({}, { Routing: { DelegatedRouters: [router.url] } })
  await expect(store.get(hello)).rejects.toThrow('knows no public HTTPS provider')
  const guarded = new Gateway(remotes.http, { url: provider.url, mustBePublic: true })
  await expect(guarded.getBlock(hello, signal, () => {})).rejects.toThrow('not a public address')
  expect([router.requests.length, provider.requests.length]).toEqual([1, 0])
})

test('providers are tried in turn, and the one that served is asked first for the next block', async () => {
  const mocks = { 'https://liar.example': answer(200, 'jello'), 'https://honest.example:8443': blocks.serve }
  const servers = {}
  for (const [url, handle] of Object.entries(mocks)) servers[url] = await mockServer(handle)
  const router = await mockServer(
    naming('/ip4/203.0.113.5/tcp/4001', '/dns/liar.example/tcp/443/https', '/dns4/honest.example/tcp/8443/tls/http'),
  )
  const { http } = (await openRemotes({})).remotes
  // Each public address leads to its mock.
  const connect = ({ url, mustBePublic }) => {
    expect(mustBePublic).toBe(true)
    return new Gateway(http, { url: servers[url].url })
  }
  const providers = new Providers([new Router(http, { url: `${router.url}/routing/v1` })], connect, 5000)
  expect(String(await providers.getBlock(hello, signal, () => {}))).toBe('hello')
  expect(String(await providers.getBlock(blocks.raw('next'), signal, () => {}))).toBe('next')
  expect(router.requests.map(({ url }) => url.pathname)).toEqual([
    expect.stringMatching(/^\/routing\/v1\/providers\/baf/),
  ])
})

test.each([
  ['a 404', answer(404)],
  ['a null list', answer(200, '{"Providers":null}')],
  ['only addresses without TLS', naming('/dns/plain.example/tcp/80/http', '/dns/socket.example/tcp/443/tls/ws')],
])('%s means that there is no provider', async (_, handle) => {
  const { http } = (await openRemotes({})).remotes
  expect(await new Router(http, { url: (await mockServer(handle)).url }).findProviders(hello, signal)).toEqual([])
})

test.each([
  ['a 404', answer(404)],
  ['a 200 of another type', answer(200, 'routing: not found', { 'content-type': 'text/plain' })],
])('%s means that there is no record', async (_, handle) => {
  const { http } = (await openRemotes({})).remotes
  const router = new Router(http, { url: (await mockServer(handle)).url })
  await expect(router.getRecord('name', signal)).rejects.toMatchObject({ kind: 'missing', message: 'it has no record' })
})
