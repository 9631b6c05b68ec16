import { once } from 'node:events'
import { mkdirSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { silentLog } from '../../../src/errors.js'
import { credentialsFor } from '../../../src/images/registry/credentials.js'
import { Transport } from '../../../src/images/registry/transport.js'
import { importImage } from '../../../src/operations/image.js'
import { Session } from '../../../src/session/session.js'
import { Blobs, digestOf, failureOf, member, sharedSession, tar } from '../../archive/support.js'
import { keystream } from '../../support/vector-trees.js'

const shared = sharedSession()
const BASIC = `Basic ${btoa('user:pass:word')}`

const layer = tar(member('f', { text: keystream('layer')(50_000).toString('latin1') }))
const blobs = new Blobs()
const index = blobs.index([{ ...blobs.image([layer]), platform: { os: 'linux', architecture: 'amd64' } }])
const isLayer = (request) => request.url.endsWith(digestOf(layer))

/** A registry on loopback with the tag app:v1. `intercept` returns something for a request that it has answered. */
async function registry(intercept = () => {}) {
  const requests = []
  const server = createServer(async (request, response) => {
    requests.push(request)
    request.text = Buffer.concat(await request.toArray()).toString()
    if (await intercept(request, response, host)) return
    const reference = request.url.split('/').at(-1)
    const bytes = blobs.get(reference === 'v1' ? index.digest : reference)
    response.writeHead(bytes ? 200 : 404).end(bytes)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => server.close().closeAllConnections())
  const host = `127.0.0.1:${server.address().port}`
  return { host, requests }
}

function dockerConfig(config) {
  const directory = shared.fresh()
  mkdirSync(directory)
  writeFileSync(`${directory}/config.json`, JSON.stringify(config))
  return directory
}

async function pull({ host }, { reference = ':v1', login, session = shared.session } = {}) {
  const options = { dockerConfig: dockerConfig({ auths: login && { [host]: login } }) }
  const { cid, digest, name } = await importImage(session, `docker://${host}/app${reference}`, options)
  // So that the next pull downloads the layer too.
  await session.repo.images.remove(name)
  expect((await shared.entries(cid)).f.content.size).toBe(50_000)
  return digest
}

const LOGIN = { login: { auth: btoa('user:pass:word') } }
const challenge = (response, value) => response.writeHead(401, { 'www-authenticate': value }).end()

describe('authentication', () => {
  it('answers a basic challenge, and says how to log in when it cannot', async () => {
    const server = await registry(
      (request, response) => request.headers.authorization !== BASIC && challenge(response, 'Basic realm="x"'),
    )
    await pull(server, LOGIN)
    await pull(server, { login: { username: 'user', password: 'pass:word' } })
    expect(await failureOf(pull(server))).toContain(`refuses access (HTTP 401); check the name, or \`docker login`)
    expect(await failureOf(pull(server, { login: { auth: btoa('user:wrong') } }))).toContain('and the login from')
  })

  /** Its tokens are good for two requests each. */
  async function withTokens(mayHaveToken) {
    let [token, uses] = [0, 0]
    const service = await registry((request, response) => {
      uses = 0
      return mayHaveToken(request) ? response.end(`{"access_token":"t${++token}"}`) : response.writeHead(401).end()
    })
    const header = `Bearer realm="http://${service.host}/token?a=b,c",service="the, service",scope="repository:other:push"`
    const server = await registry(
      (request, response) =>
        (request.headers.authorization !== `Bearer t${token}` || ++uses > 2) && challenge(response, header),
    )
    return { service, server }
  }

  it('gets a token for this pull alone, renews it, and shows the password only to the token service', async () => {
    const { service, server } = await withTokens((request) => request.headers.authorization === BASIC)
    await pull(server, LOGIN)
    expect(service.requests).toHaveLength(2)
    const query = Object.fromEntries(new URL(service.requests[0].url, 'http://x').searchParams)
    expect(query).toEqual({ a: 'b,c', service: 'the, service', scope: 'repository:app:pull' })
    expect(server.requests.map(({ headers }) => headers.authorization)).not.toContain(BASIC)
    expect(await failureOf(pull(server))).toContain('docker login')
  })

  it('gets a token with no login, or with a refresh token', async () => {
    await pull((await withTokens((request) => request.headers.authorization === undefined)).server)
    const { server } = await withTokens(({ text }) => new URLSearchParams(text).get('refresh_token') === 'secret')
    await pull(server, { login: { identitytoken: 'secret' } })
  })

  it("finds Docker Hub's login under its old URL, and asks a credential helper", async () => {
    const directory = dockerConfig({
      auths: { 'https://index.docker.io/v1/': LOGIN.login },
      credHelpers: { 'helped.test': 'mock' },
      credsStore: 'cidfs-not-installed',
    })
    const script = `#!/bin/sh\necho "{\\"Username\\":\\"$1\\",\\"Secret\\":\\"$(cat)\\"}"`
    writeFileSync(`${directory}/docker-credential-mock`, script, { mode: 0o755 })
    vi.stubEnv('PATH', `${directory}:${process.env.PATH}`)
    onTestFinished(() => vi.unstubAllEnvs())
    expect(await credentialsFor('docker.io', directory)).toEqual({ basic: BASIC })
    expect(await credentialsFor('helped.test', directory)).toEqual({ basic: `Basic ${btoa('get:helped.test')}` })
    expect(await credentialsFor('other.test', directory)).toBeUndefined()
  })
})

describe('redirects', () => {
  const redirecting = (store) =>
    registry((request, response) => {
      if (request.headers.authorization !== BASIC) return challenge(response, 'Basic')
      if (!isLayer(request)) return undefined
      const location = request.url.startsWith('/moved') ? `http://${store.host}${request.url}` : `/moved${request.url}`
      return response.writeHead(307, { location }).end()
    })

  it('carry the credentials within the registry, and not to another host', async () => {
    const store = await registry()
    await pull(await redirecting(store), LOGIN)
    expect(store.requests.map(({ headers }) => headers.authorization)).toEqual([undefined])
  })

  it('do not let the other host ask for them', async () => {
    const store = await registry((_, response, host) => challenge(response, `Bearer realm="http://${host}/token"`))
    expect(await failureOf(pull(await redirecting(store), LOGIN))).toContain('HTTP 401')
    expect(store.requests.map(({ headers }) => headers.authorization)).toEqual([undefined])
  })

  it('end', async () => {
    const server = await registry((request, response) => response.writeHead(302, { location: request.url }).end())
    expect(await failureOf(pull(server))).toContain('redirects too often')
  })

  it('cannot lead from a registry elsewhere to plain HTTP, unless that is allowed', async () => {
    const server = await registry()
    // The first URL only says where the registry is, and is not contacted.
    const send = (plainHttp) => {
      const options = { plainHttp, offline: true, timeoutMs: 5000, log: silentLog }
      const transport = new Transport(new URL('https://registry.invalid'), options)
      return transport.send({ url: new URL(`http://${server.host}/v1`) }).finally(() => transport.close())
    }
    expect(await failureOf(send(false))).toContain('--plain-http')
    expect(server.requests).toEqual([])
    expect((await send(true)).status).toBe(200)
  })
})

describe('failures', () => {
  it('are tried again, no sooner than Retry-After says', async () => {
    const times = []
    const server = await registry((request, response) => {
      if (!isLayer(request) || times.push(performance.now()) > 2) return undefined
      return times.length === 1 ? response.writeHead(429, { 'retry-after': '1' }).end() : response.writeHead(502).end()
    })
    await pull(server)
    expect(times[1] - times[0]).toBeGreaterThan(990)
  })

  it('are not waited out for an hour', async () => {
    const server = await registry((_, response) => response.writeHead(429, { 'retry-after': '3600' }).end())
    expect(await failureOf(pull(server))).toContain('HTTP 429, and asks for a wait of 3600 s')
  })

  it.each([206, 200])('in mid-layer are resumed, from a server that answers %i to a range', async (status) => {
    const ranges = []
    const server = await registry((request, response) => {
      if (!isLayer(request)) return undefined
      if (ranges.push(request.headers.range) > 1) {
        const from = status === 206 ? Number(/\d+/.exec(request.headers.range ?? '0')[0]) : 0
        return response.writeHead(from > 0 ? 206 : 200).end(layer.subarray(from))
      }
      response.writeHead(200, { 'content-length': layer.length }).write(layer.subarray(0, 20_000))
      return setTimeout(() => response.destroy(), 100)
    })
    await pull(server)
    expect(ranges).toEqual([undefined, 'bytes=20000-'])
  })

  it('include silence', async () => {
    const server = await registry((request, response) => isLayer(request) && response.writeHead(200).write('x'))
    const session = await Session.open({ repo: shared.fresh(), offline: true, timeout: '500ms' }, silentLog)
    onTestFinished(() => session.close())
    expect(await failureOf(pull(server, { session }))).toContain('was silent for 0.5 s')
  })
})

describe('what comes back', () => {
  it('is pulled by digest, and must match it', async () => {
    await pull(await registry(), { reference: `@${index.digest}` })
    const liar = await registry((_, response) => response.end(blobs.get(index.digest)))
    expect(await failureOf(pull(liar, { reference: `@${digestOf('other')}` }))).toContain('does not match its digest')
  })

  it.each([
    ['another layer', tar(member('f', { text: 'x'.repeat(50_000) })), 'does not match its digest'],
    ['a longer layer', Buffer.concat([layer, layer]), 'longer than its stated'],
  ])('must not be %s', async (_, bytes, message) => {
    const server = await registry((request, response) => isLayer(request) && response.end(bytes))
    expect(await failureOf(pull(server))).toContain(message)
  })

  it('lists the tags that exist, over several pages', async () => {
    const server = await registry(({ url }, response) => {
      if (url.endsWith('last=v1')) return response.end('{"tags":["v2"]}')
      const link = '</v2/app/tags/list?last=v1>; rel="next"'
      return url.endsWith('tags/list') && response.writeHead(200, { link }).end('{"tags":["v1"]}')
    })
    expect(await failureOf(pull(server, { reference: '' }))).toContain('there is no tag "latest"; its tags are v1, v2')
  })
})
