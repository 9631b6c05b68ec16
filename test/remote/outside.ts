// Servers that have names, all on loopback, and a real tinyproxy through which alone those names lead anywhere.
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { createSecureServer } from 'node:http2'
import { connect } from 'node:net'
import { join } from 'node:path'
import tls from 'node:tls'
import { onTestFinished, vi } from 'vitest'
import { deadUrl, temporaryDirectory } from './mocks.js'

/** For localhost and all of cidfs.test. This process trusts it until the test ends; others are given `path`. */
export function certificate() {
  const dir = temporaryDirectory()
  const [path, keyPath] = [join(dir, 'cert.pem'), join(dir, 'key.pem')]
  const request = 'req -x509 -nodes -days 2 -subj /CN=test -newkey ec -pkeyopt ec_paramgen_curve:prime256v1'.split(' ')
  const names = ['-addext', 'subjectAltName=DNS:localhost,DNS:*.cidfs.test']
  execFileSync('openssl', [...request, ...names, '-out', path, '-keyout', keyPath], { stdio: 'pipe' })
  const [cert, key] = [readFileSync(path), readFileSync(keyPath)]
  const original = tls.connect
  const trusting = vi.spyOn(tls, 'connect').mockImplementation((options) => original({ ...options, ca: cert }))
  onTestFinished(() => trusting.mockRestore())
  return { path, cert, key }
}

/** Listens until the test ends, and returns the port. */
export async function listen(server) {
  const sockets = []
  server.on('connection', (socket) => sockets.push(socket.on('error', () => {})))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => {
    server.close()
    for (const socket of sockets) socket.destroy()
  })
  return server.address().port
}

/**
 * tinyproxy passes all that it gets to one server here, its "upstream", so it resolves no name and dials nothing else.
 * `handle` answers for every host, with or without TLS.
 */
export async function behindProxy(handle, { config = '', allowHTTP1 = true } = {}) {
  const { path, cert, key } = certificate()
  const [requests, tunnels] = [[], []]
  const serve = (scheme) => (incoming, reply) => {
    const { headers, method, httpVersion } = incoming
    const url = new URL(incoming.url, `${scheme}://${headers.host ?? headers[':authority']}`)
    requests.push({ url, method, headers, httpVersion })
    handle(requests.at(-1), reply)
  }
  const secure = await listen(createSecureServer({ cert, key, allowHTTP1 }, serve('https')))
  const upstream = createServer(serve('http')).on('connect', ({ url }, socket) => {
    tunnels.push(url)
    socket.write('HTTP/1.1 200 OK\r\n\r\n')
    socket.pipe(connect(secure, '127.0.0.1').on('error', () => socket.destroy())).pipe(socket)
  })
  const { port, origin } = new URL(await deadUrl())
  const file = join(temporaryDirectory(), 'tinyproxy.conf')
  const lines = [`Port ${port}`, 'Listen 127.0.0.1', 'Timeout 60', 'MaxClients 100', 'ConnectPort 443', config]
  writeFileSync(file, `${lines.join('\n')}\nUpstream http 127.0.0.1:${await listen(upstream)}\n`)
  const proxy = spawn('tinyproxy', ['-d', '-c', file], { stdio: 'ignore' })
  onTestFinished(() => proxy.kill('SIGKILL'))
  await vi.waitFor(async () => void (await once(connect(Number(port), '127.0.0.1').end(), 'connect')), 20_000)
  return { url: origin, requests, tunnels, certificatePath: path }
}

export const NO_PROXIES = Object.fromEntries(
  ['http_proxy', 'https_proxy', 'no_proxy'].flatMap((name) => [name, name.toUpperCase()]).map((name) => [name, '']),
)

export function useProxies(variables) {
  for (const [name, value] of Object.entries({ ...NO_PROXIES, ...variables })) vi.stubEnv(name, value)
  onTestFinished(() => vi.unstubAllEnvs())
}
