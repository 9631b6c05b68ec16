import { once } from 'node:events'
import { createSecureServer } from 'node:http2'
import { createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import dns from 'dns-packet'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { lookUpDnsLink } from '../../src/names/dnslink.js'
import { HttpClient, readBody } from '../../src/remote/http.js'
import { hasTools } from '../support/requirements.js'
import { answer, mockServer, stall } from './mocks.js'
import { certificate, listen } from './outside.js'

const { signal } = new AbortController()

function client() {
  const http = new HttpClient()
  onTestFinished(() => http.close())
  return http
}

const get = async (http, url) => String(await http.fetch({ url }, { path: '/', signal }, 2 ** 24))

/** A server that is handed each socket when a request comes on it, with the count of those so far. */
async function rawServer(handle) {
  const server = createServer((socket) => {
    let count = 0
    socket.on('data', () => handle(socket, ++count))
  })
  return `http://127.0.0.1:${await listen(server)}`
}

describe('a streamed body', () => {
  async function* twoParts() {
    yield Buffer.from('one ')
    yield Buffer.from('two')
  }

  it.each([
    ['PUT', { 'content-length': 7 }, undefined],
    ['PATCH', {}, 'chunked'],
  ])('is sent by %s with the headers %j', async (method, headers, encoding) => {
    const server = await mockServer(answer(201, 'ok'))
    const http = client()
    await http.fetch({ url: server.url }, { method, path: '/', headers, body: twoParts, signal }, 10)
    const [{ body, ...request }] = server.requests
    expect([request.method, String(body), request.headers['transfer-encoding']]).toEqual([method, 'one two', encoding])
    expect(http.traffic()).toEqual([{ name: server.url, requests: 1, failures: 0, receivedBytes: 2, sentBytes: 7 }])
  })

  it('fails the request with its own error', async () => {
    const failure = new Error('the disk failed')
    async function* body() {
      yield Buffer.from('one')
      throw failure
    }
    const url = new URL(await rawServer(stall))
    await expect(client().sendOnce({ url, method: 'PUT', body })).rejects.toBe(failure)
  })

  it('meets silence if the server stops reading', async () => {
    const url = new URL(`http://127.0.0.1:${await listen(createServer({ pauseOnConnect: true }))}`)
    async function* body() {
      for (;;) yield Buffer.alloc(2 ** 20)
    }
    const sending = client().sendOnce({ url, method: 'PUT', body, silenceMs: 100 })
    await expect(sending).rejects.toMatchObject({ code: 'ETIMEDOUT' })
  })
})

it("our own slowness, in sending or in reading, is not the server's silence", async () => {
  const server = await mockServer(answer(200, Buffer.alloc(2 ** 22)))
  async function* body() {
    yield Buffer.from('one')
    await sleep(1200)
  }
  const reply = await client().sendOnce({ url: new URL(server.url), method: 'PUT', body, silenceMs: 1000 })
  await sleep(1200)
  expect((await readBody(reply, 2 ** 22)).length).toBe(2 ** 22)
})

it('a HEAD is redirected and a PUT is not', async () => {
  const server = await mockServer(({ url }, reply) => {
    reply.writeHead(url.pathname === '/a' ? 307 : 200, { location: '/b', 'content-length': 5 }).end('hello')
  })
  const send = (method) => client().send({ url: server.url }, { method, path: '/a', signal })
  expect(await send('HEAD')).toMatchObject({ statusCode: 200, headers: { 'content-length': '5' } })
  expect(await send('PUT')).toMatchObject({ statusCode: 307 })
})

describe('a connection that is cut', () => {
  it.each(['destroy', 'resetAndDestroy'])('is replaced if it had been idle (%s)', async (cut) => {
    const seen = []
    const url = await rawServer((socket, count) => {
      seen.push(count)
      return count === 1 ? socket.write('HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok') : socket[cut]()
    })
    const http = client()
    expect(await get(http, url)).toBe('ok')
    await sleep(20)
    expect(await get(http, url)).toBe('ok')
    expect(seen).toEqual([1, 2, 1])
  })

  it.each([
    ['before the reply', ''],
    ['in a body of stated length', 'HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nhalf'],
    ['in a last body', 'HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 9\r\n\r\nhalf'],
    ['in a last chunk', 'HTTP/1.1 200 OK\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n9\r\nhalf'],
  ])('%s is a failure that may pass, and the request is not repeated', async (_, reply) => {
    const url = await rawServer((socket) => socket.end(reply))
    const http = client()
    await expect(get(http, url)).rejects.toMatchObject({ kind: 'flaky' })
    expect(http.traffic()).toMatchObject([{ requests: 1, failures: 1 }])
  })

  it('ends a body of no stated length, however late it is read', async () => {
    const url = await rawServer((socket) => socket.end(`HTTP/1.0 200 OK\r\n\r\n${'x'.repeat(300_000)}`))
    const reply = await client().sendOnce({ url: new URL(url) })
    await sleep(100)
    expect((await readBody(reply, 2 ** 20)).length).toBe(300_000)
  })
})

it('a request whose handshake stalls can be aborted, and closing drops its socket', async () => {
  const server = createServer((socket) => socket.resume())
  const url = new URL(`https://localhost:${await listen(server)}`)
  const [http, controller] = [client(), new AbortController()]
  const sending = http.sendOnce({ url, signal: controller.signal })
  const [socket] = await once(server, 'connection')
  controller.abort()
  await expect(sending).rejects.toMatchObject({ code: 'EINTR' })
  http.close()
  await vi.waitFor(() => expect(socket.destroyed).toBe(true), 10_000)
  await expect(http.sendOnce({ url })).rejects.toMatchObject({ code: 'EINTR' })
})

describe.runIf(hasTools('openssl'))('HTTP/2', () => {
  async function serverOf(handle, refusal) {
    const { cert, key } = certificate()
    const versions = []
    const server = createSecureServer({ cert, key, allowHTTP1: true }, (request, reply) => {
      versions.push(request.httpVersion)
      return refusal && request.httpVersion !== '2.0' ? reply.writeHead(refusal).end() : handle(request, reply)
    })
    return { url: `https://localhost:${await listen(server)}`, versions }
  }

  it.each([
    [undefined, ['1.1', '1.1']],
    [505, ['1.1', '2.0', '2.0']],
  ])('with a server whose answer to HTTP/1.1 is %s, the versions are %j', async (refusal, expected) => {
    const { url, versions } = await serverOf(answer(200, 'x'.repeat(2 ** 21)), refusal)
    const http = client()
    expect([(await get(http, url)).length, (await get(http, url)).length]).toEqual([2 ** 21, 2 ** 21])
    expect(versions).toEqual(expected)
  })

  it('a body that is cut short is a failure', async () => {
    const cut = (_, reply) => reply.write('half', () => reply.stream.session.destroy())
    await expect(get(client(), (await serverOf(cut, 505)).url)).rejects.toMatchObject({ kind: 'flaky' })
  })

  it.each([false, true])('a server at a bare address is asked for by its name (HTTP/2: %s)', async (prefersHttp2) => {
    const { url } = await serverOf(({ socket, headers }, reply) =>
      reply.end(`${socket.servername} ${headers.host ?? headers[':authority']}`),
    )
    const target = { url: url.replace('localhost', '127.0.0.1'), serverName: 'a.cidfs.test' }
    const said = await client().fetch(target, { path: '/', prefersHttp2, signal }, 100)
    expect(String(said)).toBe(`a.cidfs.test a.cidfs.test:${new URL(url).port}`)
  })

  it('is how DNS is asked', async () => {
    const value = '/ipfs/bafkqaaa'
    const { url, versions } = await serverOf(async (request, reply) => {
      const [{ name }] = dns.decode(Buffer.concat(await request.toArray())).questions
      reply.end(dns.encode({ type: 'response', answers: [{ type: 'TXT', name, ttl: 5, data: `dnslink=${value}` }] }))
    }, 400)
    const remotes = { http: client(), settings: { timeoutMs: 20_000 } }
    const settings = { dnsResolvers: new Map([['.', { url }]]), dnsMaxCacheTtlMs: Infinity }
    expect(await lookUpDnsLink(remotes, settings, 'cidfs.test', signal)).toEqual({ value, ttlMs: 5000 })
    expect(versions).toEqual(['2.0'])
  })
})
