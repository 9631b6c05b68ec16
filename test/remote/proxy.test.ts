import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { formatCid } from '../../src/ipld/cid.js'
import { HttpClient } from '../../src/remote/http.js'
import { proxyFor } from '../../src/remote/proxy.js'
import { Blobs, member, tar } from '../archive/support.js'
import { hasTools } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'
import { answer, Blocks, deadUrl, mockServer, temporaryDirectory } from './mocks.js'
import { behindProxy, NO_PROXIES, useProxies } from './outside.js'

// No name is looked up. The addresses are only ever shown to the proxy, which dials none of them.
vi.mock('node:dns', () => {
  const zone = { 'public.cidfs.test': '203.0.113.5', 'inner.cidfs.test': '127.0.0.1' }
  const lookup = (host, _, done) =>
    zone[host] ? done(null, [{ address: zone[host], family: 4 }]) : done(new Error(`ENOTFOUND ${host}`))
  return { lookup }
})

describe('the environment', () => {
  const proxyOf = (url, env) => proxyFor(new URL(url), env)?.origin

  it.each([
    ['http://a.test', { HTTP_PROXY: 'http://p:1' }, 'http://p:1'],
    ['http://a.test', { http_proxy: ' p:2\n', HTTP_PROXY: 'http://p:1' }, 'http://p:2'],
    ['https://a.test', { https_proxy: '', HTTPS_PROXY: 'https://p/' }, 'https://p'],
    ['https://a.test', { HTTP_PROXY: 'http://p:1' }, undefined],
    ['http://a.test', { HTTPS_PROXY: 'http://p:1' }, undefined],
  ])('sends %s, under %j, to %s', (url, env, origin) => expect(proxyOf(url, env)).toBe(origin))

  it.each(['localhost', 'cid.ipfs.localhost', '127.9.0.1', '[::1]', '0.0.0.0', '[::ffff:127.0.0.1]'])(
    'never proxies %s',
    (host) => expect(proxyOf(`http://${host}:8080`, { http_proxy: 'p:1' })).toBeUndefined(),
  )

  it.each([
    ['*', 'a.test', true],
    ['x.test, A.Test', 'a.test', true],
    ['a.test', 'b.a.test.', true],
    ['.a.test', 'b.a.test', true],
    ['*.a.test', 'b.a.test', true],
    ['a.test', 'ba.test', false],
    ['a.test:80', 'a.test', true],
    ['a.test:81', 'a.test', false],
    ['10.0.0.0/8', '10.1.2.3', true],
    ['10.0.0.0/8', '11.1.2.3', false],
    ['2.3,10.0.0.0/99,10.0.0.0/x,,', '10.1.2.3', false],
    ['fd00::/8', '[fd00::1]', true],
    ['fd00:0::1', '[fd00::1]', true],
    ['[fd00::1]:81', '[fd00::1]:81', true],
  ])('with NO_PROXY=%s, excepts %s: %s', (NO_PROXY, host, isExcepted) =>
    expect(proxyOf(`http://${host}`, { http_proxy: 'p:1', NO_PROXY })).toBe(isExcepted ? undefined : 'http://p:1'),
  )

  it('decodes a login, and never shows it', () => {
    const url = new URL('http://a.test')
    expect(proxyFor(url, { http_proxy: 'u:a%40b%@p:1' }).authorization).toBe(`Basic ${btoa('u:a@b%')}`)
    expect(() => proxyFor(url, { http_proxy: 'socks5://u:secret@p:1' })).toThrow(
      /^HTTP_PROXY is not the http:\/\/ or https:\/\/ URL of a proxy$/,
    )
  })
})

function client() {
  const http = new HttpClient()
  onTestFinished(() => http.close())
  return async (target) => String(await http.fetch(target, { path: '/x', signal: new AbortController().signal }, 100))
}

it('a proxy that is down is named, and is not used for loopback or a socket', async () => {
  const proxy = await deadUrl()
  useProxies({ http_proxy: proxy, https_proxy: proxy })
  const get = client()
  for (const url of ['http://a.cidfs.test', 'https://a.cidfs.test']) {
    await expect(get({ url })).rejects.toThrow(`the proxy ${proxy} cannot be reached (ECONNREFUSED)`)
  }
  const socketPath = `${temporaryDirectory()}/socket`
  await mockServer(answer(200, 'by socket'), socketPath)
  expect(await get({ url: 'http://a.cidfs.test', socketPath })).toBe('by socket')
  expect(await get(await mockServer(answer(200, 'direct')).then(({ url }) => ({ url })))).toBe('direct')
})

describe.runIf(hasTools('tinyproxy', 'openssl'))('through tinyproxy', () => {
  async function commandsBehind(handle) {
    const proxy = await behindProxy(handle)
    const box = sandbox()
    const proxies = { http_proxy: proxy.url, HTTPS_PROXY: proxy.url }
    Object.assign(box.env, NO_PROXIES, proxies, { NODE_EXTRA_CA_CERTS: proxy.certificatePath })
    return { proxy, box }
  }

  it.each(['http', 'https'])('a command reads from a gateway by %s', async (scheme) => {
    const blocks = new Blocks()
    const text = 'far away '.repeat(200_000)
    const root = formatCid(blocks.node({ file: blocks.raw(text) }))
    const { proxy, box } = await commandsBehind(blocks.serve)
    await box.cidfs('get', `/ipfs/${root}/file`, 'copy', '--gateway', `${scheme}://gateway.cidfs.test`)
    expect((await box.sh('cat copy')) === text.trim()).toBe(true)
    expect(new Set(proxy.tunnels)).toEqual(new Set(scheme === 'https' ? ['gateway.cidfs.test:443'] : []))
  })

  it.each(['http', 'https'])('a command pulls from a registry by %s', async (scheme) => {
    const blobs = new Blobs()
    const image = blobs.image([tar(member('f', { text: 'pulled' }))])
    const { proxy, box } = await commandsBehind(({ url }, reply) => {
      const bytes = blobs.get(url.pathname.split('/').at(-1).replace('v1', image.digest))
      reply.writeHead(bytes ? 200 : 404).end(bytes)
    })
    const flags = ['--gateway', await deadUrl(), ...(scheme === 'http' ? ['--plain-http'] : [])]
    const cid = await box.cidfs('image', 'import', 'docker://registry.cidfs.test/app:v1', ...flags)
    expect(await box.sh(`cidfs get /ipfs/${cid}/f copy >/dev/null; cat copy`)).toBe('pulled')
    expect(new Set(proxy.requests.map(({ url }) => url.origin))).toEqual(new Set([`${scheme}://registry.cidfs.test`]))
  })

  it.each(['http', 'https'])('the login for the proxy goes to it alone, by %s', async (scheme) => {
    const proxy = await behindProxy(answer(200, 'in'), { config: 'BasicAuth user secret' })
    const target = { url: `${scheme}://a.cidfs.test` }
    useProxies({ [`${scheme}_proxy`]: proxy.url })
    await expect(client()(target)).rejects.toThrow(`the proxy ${proxy.url} wants a login`)
    useProxies({ [`${scheme}_proxy`]: proxy.url.replace('//', '//user:secret@') })
    expect(await client()(target)).toBe('in')
    expect(proxy.requests.map(({ headers }) => headers['proxy-authorization'])).toEqual([undefined])
  })

  it('a tunnel that is refused is blamed on the proxy', async () => {
    const proxy = await behindProxy(answer(200))
    useProxies({ https_proxy: proxy.url })
    await expect(client()({ url: 'https://a.cidfs.test:8443' })).rejects.toThrow('opens no tunnel (HTTP 403)')
  })

  it("a stranger's host is asked for by the address that was checked, or not at all", async () => {
    const proxy = await behindProxy(answer(200, 'served'))
    useProxies({ https_proxy: proxy.url })
    const get = (host) => client()({ url: `https://${host}.cidfs.test`, mustBePublic: true })
    await expect(get('inner')).rejects.toThrow('inner.cidfs.test is not a public address')
    await expect(get('unknown')).rejects.toThrow('unknown.cidfs.test does not resolve here')
    expect(await get('public')).toBe('served')
    expect(proxy.tunnels).toEqual(['203.0.113.5:443'])
    expect(proxy.requests.map(({ url }) => url.host)).toEqual(['public.cidfs.test'])
  })

  it('a redirect takes no credentials to another host, and cannot lead to a private one', async () => {
    const proxy = await behindProxy(({ url }, reply) => {
      const [, host] = url.pathname.split('/')
      if (host === 'x') return reply.end('moved')
      reply.writeHead(302, { location: `https://${host}.cidfs.test/x` }).end()
    })
    useProxies({ https_proxy: proxy.url })
    const get = (host) => client()({ url: `https://a.cidfs.test/${host}`, authorization: 'Bearer t' })
    expect(await get('public')).toBe('moved')
    await expect(get('inner')).rejects.toThrow('not a public address')
    expect(proxy.requests.map(({ url, headers }) => [url.host, headers.authorization])).toEqual([
      ['a.cidfs.test', 'Bearer t'],
      ['public.cidfs.test', undefined],
      ['a.cidfs.test', 'Bearer t'],
    ])
  })

  it('a server that has only HTTP/2 is reached', async () => {
    const proxy = await behindProxy(answer(200, 'two'), { allowHTTP1: false })
    useProxies({ https_proxy: proxy.url })
    expect(await client()({ url: 'https://a.cidfs.test' })).toBe('two')
    expect(proxy.requests.map(({ httpVersion }) => httpVersion)).toEqual(['2.0'])
  })
})
