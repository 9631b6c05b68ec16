import { setTimeout as sleep } from 'node:timers/promises'
import type { PinService as PinServiceSettings } from '../config/settings.js'
import { CidfsError, during } from '../errors.js'
import { type Cid, formatCid, tryParseCid } from '../ipld/cid.js'
import { printable, RemoteFailure } from './failure.js'
import { Health } from './health.js'
import { type HttpClient, parseJson, type Request } from './http.js'
import { withPatience } from './patience.js'
import { hostOf, mayBePublic } from './public-address.js'

const MAX_REPLY_BYTES = 16 * 1024 * 1024
const PAGE = 1000
const MAX_ORIGINS = 20
const MAX_NAME_LENGTH = 255

export interface RemotePin {
  readonly id: string
  readonly cid: Cid
  readonly name: string
  /** queued, pinning, pinned or failed. */
  readonly status: string
  readonly created: string
  readonly meta: Readonly<Record<string, unknown>>
  /** The service's own peers, to which the holder of the data should connect. */
  readonly delegates: readonly string[]
}

export interface PinRequest {
  readonly cid: Cid
  readonly name?: string | undefined
  readonly origins: readonly string[]
  readonly meta?: Readonly<Record<string, string>> | undefined
  /** The id of a pin that the service is to drop once it holds the new one. */
  readonly replaces?: string | undefined
}

/** A server of the IPFS Pinning Service API. */
export class PinService {
  readonly settings: PinServiceSettings
  readonly #http: HttpClient
  readonly #timeoutMs: number
  readonly #health = new Health()

  constructor(http: HttpClient, settings: PinServiceSettings, timeoutMs: number) {
    this.settings = settings
    this.#http = http
    this.#timeoutMs = timeoutMs
  }

  /** Pins in every state, newest first. */
  async list(filter: { cid?: Cid; name?: string }, signal?: AbortSignal): Promise<RemotePin[]> {
    const query = new URLSearchParams({ status: 'queued,pinning,pinned,failed', limit: String(PAGE) })
    if (filter.cid !== undefined) query.set('cid', formatCid(filter.cid))
    if (filter.name !== undefined) query.set('name', filter.name)
    const pins = new Map<string, RemotePin>()
    for (;;) {
      const page = await this.#call({ path: `/pins?${query}` }, signal, (body) => {
        const { count, results } = parseJson<{ count: number; results: unknown[] | null }>(body)
        return { count: Number(count), pins: (results ?? []).map(toPin) }
      })
      const known = pins.size
      for (const pin of page.pins) pins.set(pin.id, pin)
      // `count` is what matches this query, so it shrinks with each page. A page with nothing new ends it too.
      if (pins.size === known || !(page.count > page.pins.length)) return [...pins.values()]
      query.set('before', (page.pins.at(-1) as RemotePin).created)
    }
  }

  async add({ cid, name, origins, meta, replaces }: PinRequest, signal?: AbortSignal): Promise<RemotePin> {
    if ([...(name ?? '')].length > MAX_NAME_LENGTH) {
      throw new CidfsError('ENAMETOOLONG', `the name of a remote pin has at most ${MAX_NAME_LENGTH} characters`)
    }
    const path = replaces === undefined ? '/pins' : `/pins/${encodeURIComponent(replaces)}`
    const body = Buffer.from(
      JSON.stringify({ cid: formatCid(cid), name, origins: originsFor(this.settings.endpoint.url, origins), meta }),
    )
    const headers = { 'content-type': 'application/json' }
    return this.#call({ method: 'POST', path, headers, body }, signal, (reply) => toPin(parseJson(reply)))
  }

  remove(id: string, signal?: AbortSignal): Promise<void> {
    return this.#call({ method: 'DELETE', path: `/pins/${encodeURIComponent(id)}` }, signal, () => {})
  }

  /** Repeats only a request that the service asked us to repeat, since adding a pin twice makes two. */
  async #call<T>(
    request: Omit<Request, 'signal'>,
    outer: AbortSignal | undefined,
    read: (body: Buffer) => T,
  ): Promise<T> {
    try {
      return await withPatience(this.#timeoutMs, outer, async (signal) => {
        for (;;) {
          await sleep(this.#health.busyForMs, undefined, { signal })
          try {
            return read(await this.#http.fetch(this.settings.endpoint, { ...request, signal }, MAX_REPLY_BYTES))
          } catch (error) {
            if (!(error instanceof RemoteFailure) || error.kind !== 'busy') throw error
            this.#health.failed(error)
            if (this.#health.busyForMs > this.#timeoutMs) throw error
          }
        }
      })
    } catch (error) {
      throw during(`pinning service ${this.settings.name}`, error)
    }
  }
}

/** A service on the internet cannot dial the addresses of a local network, and has no business knowing them. */
export function originsFor(serviceUrl: string, multiaddrs: readonly string[]): string[] {
  const isFar = mayBePublic(hostOf(new URL(serviceUrl)))
  const usable = multiaddrs.filter((address) => !isFar || mayBePublic(address.split('/')[2] ?? ''))
  return [...new Set(usable)].slice(0, MAX_ORIGINS)
}

function toPin(value: unknown): RemotePin {
  type Status = { requestid?: unknown; status?: unknown; created?: unknown; delegates?: unknown }
  type Pin = { cid?: unknown; name?: unknown; meta?: Record<string, unknown> | null }
  const { requestid, status, created, delegates, pin } = (value ?? {}) as Status & { pin?: Pin | null }
  const cid = tryParseCid(String(pin?.cid))
  if (typeof requestid !== 'string' || cid === undefined) throw new RemoteFailure('broken', 'its reply is not a pin')
  return {
    id: requestid,
    cid,
    name: printable(String(pin?.name ?? '')),
    status: printable(String(status)),
    created: String(created),
    meta: pin?.meta ?? {},
    delegates: Array.isArray(delegates) ? delegates.slice(0, MAX_ORIGINS).map(String) : [],
  }
}
