import dns from 'dns-packet'
import { onTestFinished } from 'vitest'
import { generateKey, nameOfKey } from '../../src/names/key-format.js'
import { Names } from '../../src/names/names.js'
import { Publisher } from '../../src/names/publisher.js'
import { signRecord } from '../../src/names/record.js'
import { RECORD_TYPE } from '../../src/remote/source.js'
import { mockServer, openRemotes } from '../remote/mocks.js'

/** Keeps whatever records it is given, and serves them as a router and as a gateway. */
export async function mockRouter() {
  const records = new Map<string, Buffer>()
  const server = await mockServer(({ method, url, body }, reply) => {
    const name = url.pathname.split('/').at(-1)
    if (method === 'PUT') records.set(name, body)
    if (!records.has(name)) return reply.writeHead(404).end()
    reply.writeHead(200, { 'content-type': RECORD_TYPE }).end(method === 'GET' ? records.get(name) : '')
  })
  return Object.assign(server, { records, config: { Routing: { DelegatedRouters: [server.url] } } })
}

/** A DNS-over-HTTPS server. A zone's value is its TXT records, or the flags of a failure. */
export async function mockDns(zone, ttl = 300) {
  const server = await mockServer(({ body }, reply) => {
    const { questions } = dns.decode(body)
    const { name } = questions[0]
    const found = zone[name.replace(/^_dnslink\./, '')] ?? 3
    const answers = typeof found === 'number' ? [] : found.map((data) => ({ type: 'TXT', name, ttl, data }))
    reply.end(dns.encode({ type: 'response', flags: typeof found === 'number' ? found : 0, questions, answers }))
  })
  return Object.assign(server, { config: { DNS: { Resolvers: { '.': server.url } } } })
}

/** Somebody else's key. */
export async function stranger() {
  const key = generateKey('ed25519')
  const sign = async (value, sequence, terms = {}) =>
    (await signRecord(key, value, BigInt(sequence), { lifetimeMs: 3600_000, ttlMs: 0, ...terms })).bytes
  return { key, name: await nameOfKey(key), sign }
}

export async function openNames(overrides, config = {}, dir?) {
  const opened = await openRemotes(overrides, config, dir)
  const warnings = []
  const log = { warn: (message) => warnings.push(message), debug() {} }
  const names = new Names(opened.repo, opened.remotes, opened.settings.names, log)
  const publisher = new Publisher(opened.repo, opened.remotes, names, log)
  let closing: Promise<void> | undefined
  const close = () => (closing ??= publisher.close().then(opened.close))
  onTestFinished(close)
  return { ...opened, names, publisher, warnings, close }
}
