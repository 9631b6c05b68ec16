import { Resolver } from 'node:dns/promises'
import type { Endpoint, NameSettings } from '../config/settings.js'
import { CidfsError, errnoOf, messageOf } from '../errors.js'
import type { HttpClient } from '../remote/http.js'
import { onAbort, withPatience } from '../remote/patience.js'
import type { Remotes } from '../remote/remotes.js'
import { parsePointer } from './name.js'

const PREFIX = 'dnslink='
const DNS_MESSAGE = 'application/dns-message'
const MAX_MESSAGE_BYTES = 65535
/** The system's resolver does not tell the TTL of a TXT record. */
const SYSTEM_TTL_MS = 60_000
const RCODE = { mask: 0xf, ok: 0, noSuchDomain: 3 }

interface Answer {
  readonly texts: readonly string[]
  readonly ttlMs: number
}

/** The path in a domain's DNSLink. ENOENT if the DNS says that there is none; any other failure is not. */
export async function lookUpDnsLink(
  remotes: Remotes,
  settings: NameSettings,
  domain: string,
  outer: AbortSignal,
): Promise<{ value: string; ttlMs: number }> {
  if (remotes.settings.offline) throw new CidfsError('EIO', `cannot look up ${domain} under --offline`)
  const host = `_dnslink.${domain}`
  const server = resolverFor(settings.dnsResolvers, host)
  const { texts, ttlMs } = await withPatience(remotes.settings.timeoutMs, outer, (signal) =>
    server === undefined ? askSystem(host, signal) : askOverHttps(remotes.http, server, host, signal),
  ).catch((error) => {
    const code = errnoOf(error)
    const kept = code === 'EINTR' || code === 'ETIMEDOUT' ? code : 'EIO'
    throw new CidfsError(kept, `cannot look up ${host} at ${server?.url ?? "the system's DNS"}: ${messageOf(error)}`)
  })
  const values = texts.filter((text) => text.startsWith(PREFIX)).map((text) => text.slice(PREFIX.length).trim())
  // The oldest form is a bare CID. Of several, the specification takes the first in order.
  const paths = values.map((value) => (value.startsWith('/') ? value : `/ipfs/${value}`))
  const value = paths.sort().find(parsePointer)
  if (value === undefined) throw new CidfsError('ENOENT', `${domain} has no DNSLink to an IPFS path`)
  return { value, ttlMs: Math.min(ttlMs, settings.dnsMaxCacheTtlMs) }
}

/** The one for the longest suffix. */
function resolverFor(resolvers: ReadonlyMap<string, Endpoint>, host: string): Endpoint | undefined {
  const labels = host.split('.')
  for (let skip = 0; skip <= labels.length; skip++) {
    const resolver = resolvers.get(`${labels.slice(skip).join('.')}.`)
    if (resolver !== undefined) return resolver
  }
  return undefined
}

async function askSystem(host: string, signal: AbortSignal): Promise<Answer> {
  const resolver = new Resolver()
  onAbort(signal, () => resolver.cancel())
  try {
    return { texts: (await resolver.resolveTxt(host)).map((parts) => parts.join('')), ttlMs: SYSTEM_TTL_MS }
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException
    if (code === 'ENOTFOUND' || code === 'ENODATA') return { texts: [], ttlMs: 0 }
    throw error
  }
}

/** RFC 8484, which recommends HTTP/2. Some servers refuse HTTP/1.1. */
async function askOverHttps(http: HttpClient, server: Endpoint, host: string, signal: AbortSignal): Promise<Answer> {
  const { default: dns } = await import('dns-packet')
  const body = dns.encode({ type: 'query', flags: dns.RECURSION_DESIRED, questions: [{ type: 'TXT', name: host }] })
  const headers = { accept: DNS_MESSAGE, 'content-type': DNS_MESSAGE }
  const request = { method: 'POST', path: '', headers, body, prefersHttp2: true, signal } as const
  const reply = dns.decode(await http.fetch(server, request, MAX_MESSAGE_BYTES))
  const rcode = (reply.flags ?? 0) & RCODE.mask
  if (reply.type !== 'response' || (rcode !== RCODE.ok && rcode !== RCODE.noSuchDomain)) {
    throw new CidfsError('EIO', `the server failed with DNS code ${rcode}`)
  }
  const texts: string[] = []
  let ttlMs = Number.POSITIVE_INFINITY
  for (const answer of reply.answers ?? []) {
    if (answer.type === 'TXT') texts.push(Buffer.concat(answer.data as Buffer[]).toString())
    if (answer.type === 'TXT' || answer.type === 'CNAME') ttlMs = Math.min(ttlMs, (answer.ttl ?? 0) * 1000)
  }
  return { texts, ttlMs }
}
