import { describe, expect, test } from 'vitest'
import { CidfsError } from '../../src/errors.js'
import { formatCid, toCID } from '../../src/ipld/cid.js'
import { V0 } from '../support/memory.js'
import { gateway, KEY, KEY_AS_PEER_ID, pathOf } from './harness.js'

test('wrong paths get 400 or 404 and one line, and nothing leads to /mfs or to a label', async () => {
  const { get, directory, published, state } = await gateway()
  const root = pathOf(await directory({ a: 'x' }))
  published.set('local', root)
  for (const [path, status] of [
    ['/', 404],
    ['/mfs/', 404],
    ['/api/v0/id', 404],
    [`${root}/missing`, 404],
    [`${root}/a/below`, 404],
    [`${root}/%00%0d%0a`, 404],
    ['/ipns/nothing.example.org/', 404],
    ['/ipfs/', 400],
    ['/ipfs/nonsense', 400],
    [`/ipfs/${'b'.repeat(5000)}`, 400],
    ['/ipns/local/a', 400],
    [`${root}/%zz`, 400],
    [`${root}/../../mfs`, 400],
    [`${root}/%2e%2e/`, 400],
    [`${root}?format=constructor`, 400],
    [`${root}?format=ipns-record`, 400],
  ]) {
    expect(await get(path), path).toMatchObject({ status, text: expect.stringMatching(/^.+\n$/) })
  }
  expect(state.warnings).toEqual([])
})

test('a peer ID redirects to its name', async () => {
  const { get } = await gateway()
  expect(await get(`/ipns/${KEY_AS_PEER_ID}/a/`)).toMatchObject({
    status: 302,
    headers: { location: `/ipns/${KEY}/a/` },
  })
})

test('RootRedirect sends / elsewhere, but not on a site', async () => {
  const { get, directory } = await gateway({ config: { RootRedirect: '/ipns/example.org/' } })
  expect(await get('/')).toMatchObject({ status: 302, headers: { location: '/ipns/example.org/' } })
  const host = `${formatCid((await directory({ 'index.html': 'home' })).cid)}.ipfs.localhost`
  expect((await get('/', { host })).text).toBe('home')
})

test('a service worker cannot take in more than one root', async () => {
  const { get, file } = await gateway()
  expect((await get(pathOf(await file('code')), { 'service-worker': 'script' })).status).toBe(400)
})

describe('on localhost', () => {
  test('each root gets an origin of its own, which serves nothing else', async () => {
    const { get, directory, file } = await gateway({ profile: V0 })
    const root = await directory({ a: 'inside' })
    const host = `${toCID(root.cid).toV1()}.ipfs.localhost:81`
    const moved = await get(`${pathOf(root)}/a?x=1`, { host: 'localhost:81' })
    expect(moved).toMatchObject({ status: 301, headers: { location: `http://${host}/a?x=1` } })
    expect((await get('/a', { host })).text).toBe('inside')
    expect((await get(pathOf(await file('other')), { host })).status).toBe(404)
  })

  test('a domain becomes one label, and back', async () => {
    const { get, file, published } = await gateway()
    published.set('my-site.example.org', pathOf(await file('home')))
    const host = 'my--site-example-org.ipns.localhost'
    expect((await get('/ipns/my-site.example.org', { host: 'localhost' })).headers.location).toBe(`http://${host}/`)
    expect((await get('/', { host })).text).toBe('home')
  })

  test('blocks are served without a redirect', async () => {
    const { get, file } = await gateway()
    expect((await get(`${pathOf(await file('block'))}?format=raw`, { host: 'localhost' })).text).toBe('block')
  })
})

describe('a host with a DNSLink', () => {
  const host = { host: 'Example.org:8080' }

  test.each([
    [false, [200, 404]],
    [true, [404, 200]],
  ])('with NoDNSLink %s', async (NoDNSLink, statuses) => {
    const { get, directory, file, published } = await gateway({ config: { NoDNSLink } })
    published.set('example.org', pathOf(await directory({ a: 'site' })))
    expect([(await get('/a', host)).status, (await get(pathOf(await file('other')), host)).status]).toEqual(statuses)
    expect((await get('/ipns/example.org/a')).text).toBe('site')
  })

  test('CIDs are still served when the DNS fails', async () => {
    const { get, file, published } = await gateway()
    published.set('example.org', new CidfsError('ETIMEDOUT', 'no answer from 10.0.0.53'))
    expect((await get(pathOf(await file('x')), host)).status).toBe(200)
    expect(await get('/', host)).toMatchObject({ status: 504, text: 'cannot resolve example.org\n' })
  })
})

describe('_redirects', () => {
  async function site(rules) {
    const { get, directory } = await gateway()
    const root = await directory({ _redirects: rules, 'index.html': 'app', '404.html': 'gone', real: 'real' })
    return {
      at: (path) => get(path, { host: `${formatCid(root.cid)}.ipfs.localhost` }),
      byPath: (path) => get(pathOf(root) + path),
    }
  }

  test('rules redirect and rewrite paths that do not exist, on a site with its own origin only', async () => {
    const rules = [
      '\ufeff# saved on Windows',
      '/p/:id /post?id=:id&v=1 302',
      '/old/* /:splat',
      '/x/* /404.html 404',
      '/* / 200',
    ]
    const { at, byPath } = await site(rules.join('\r\n'))
    expect(await at('/p/a=b?v=2')).toMatchObject({ status: 302, headers: { location: '/post?id=a%3Db&v=2' } })
    expect(await at('/old//%5Chost/%0d%0a')).toMatchObject({ status: 301, headers: { location: '/%5Chost/%0D%0A' } })
    expect(await at('/x/y')).toMatchObject({ status: 404, text: 'gone' })
    expect(await at('/any/route')).toMatchObject({ status: 200, text: 'app' })
    expect((await at('/real')).text).toBe('real')
    expect((await byPath('/any/route')).status).toBe(404)
  })

  test.each(['/a', '/a /b 301!', '/a/*/b /c', '/:a/:a /b', '/a javascript:x', '#'.repeat(65537)])(
    'a bad file is a 500 (%#)',
    async (rules) => {
      const { status, text } = await (await site(rules)).at('/missing')
      expect([status, text]).toEqual([500, expect.stringContaining('could not parse _redirects')])
    },
  )
})
