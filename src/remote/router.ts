import { describeEndpoint, parseEndpoint, parseTcpMultiaddr } from '../config/address.js'
import type { Endpoint } from '../config/settings.js'
import { type Cid, toCID } from '../ipld/cid.js'
import { RemoteFailure } from './failure.js'
import { Health } from './health.js'
import { expectSuccess, type HttpClient, type HttpReply, parseJson, readBody, type Target } from './http.js'
import { hostOf, mayBePublic } from './public-address.js'
import { MAX_RECORD_BYTES, RECORD_TYPE, type RecordSink, type RecordSource } from './source.js'

const MAX_REPLY_BYTES = 1024 * 1024
const MAX_PROVIDERS = 8

/** A server of the Delegated Routing V1 HTTP API. */
export class Router implements RecordSource, RecordSink {
  readonly name: string
  readonly health = new Health()
  readonly #http: HttpClient
  readonly #target: Target

  constructor(http: HttpClient, endpoint: Endpoint) {
    this.name = describeEndpoint(endpoint)
    this.#http = http
    // Kubo's lists may name one API of a router.
    this.#target = { ...endpoint, url: endpoint.url.replace(/\/routing\/v1(\/\w+)?$/, '') }
  }

  /** The HTTPS servers that claim to have a block. Those that cannot be public are left out. */
  async findProviders(cid: Cid, signal: AbortSignal): Promise<Target[]> {
    const path = `/routing/v1/providers/${toCID(cid).toV1()}?filter-protocols=transport-ipfs-gateway-http,unknown`
    const reply = await this.#get(path, 'application/json', signal)
    if (reply === undefined) return []
    const body = (await readBody(reply, MAX_REPLY_BYTES)).toString()
    const providers = reply.headers['content-type']?.includes('ndjson')
      ? body.split('\n').flatMap((line) => (line.trim() === '' ? [] : parseJson(line)))
      : parseJson<{ Providers: unknown }>(body).Providers
    const addresses = arrayOf(providers).flatMap((provider) => arrayOf((provider as { Addrs?: unknown })?.Addrs))
    const byUrl = new Map(
      addresses.flatMap((address) => httpsEndpointOf(address) ?? []).map((each) => [each.url, each]),
    )
    return [...byUrl.values()].slice(0, MAX_PROVIDERS).map((endpoint) => ({ ...endpoint, mustBePublic: true }))
  }

  async getRecord(name: string, signal: AbortSignal): Promise<Buffer> {
    const reply = await this.#get(`/routing/v1/ipns/${name}`, RECORD_TYPE, signal)
    // A router with no record answers 200, with a body of another type.
    if (reply?.headers['content-type']?.startsWith(RECORD_TYPE)) return readBody(reply, MAX_RECORD_BYTES)
    reply?.destroy()
    throw new RemoteFailure('missing', 'it has no record')
  }

  async putRecord(name: string, body: Buffer, signal: AbortSignal): Promise<void> {
    const request = { path: `/routing/v1/ipns/${name}`, headers: { 'content-type': RECORD_TYPE }, body, signal }
    await this.#http.fetch(this.#target, { method: 'PUT', ...request }, MAX_REPLY_BYTES)
  }

  /** Undefined for a 404, by which older routers say that they found nothing. */
  async #get(path: string, accept: string, signal: AbortSignal): Promise<HttpReply | undefined> {
    const reply = await this.#http.send(this.#target, { path, headers: { accept }, signal })
    if (reply.statusCode !== 404) return expectSuccess(reply)
    reply.destroy()
    return undefined
  }
}

const arrayOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : [])

/** The specification has clients use TLS with peers on the internet, who would otherwise show everyone what is read. */
function httpsEndpointOf(address: unknown): Endpoint | undefined {
  if (typeof address !== 'string' || !/\/https?(\/|$)/.test(address) || !parseTcpMultiaddr(address)?.tls)
    return undefined
  const endpoint = parseEndpoint(address)
  return endpoint && mayBePublic(hostOf(new URL(endpoint.url))) ? endpoint : undefined
}
