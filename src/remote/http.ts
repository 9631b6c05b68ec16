// The one HTTP client: gateways, routers, Kubo, pinning services, DNS and registries are all reached through it.
import type { Endpoint } from '../config/settings.js'
import { asFailure, printable, RemoteFailure } from './failure.js'
import type { Connections } from './http-connections.js'
import type { Exchange, HttpReply, Traffic } from './http-exchange.js'
import { interrupted } from './patience.js'
import { hostOf, isLoopbackHost } from './public-address.js'

export type { HttpReply }

const MAX_REDIRECTS = 10
const REDIRECTS = [301, 302, 303, 307, 308]
const OF_ONE_ORIGIN = { authorization: undefined, socketPath: undefined, serverName: undefined }
const MAX_ERROR_BYTES = 16 * 1024
const MAX_RETRY_AFTER_MS = 3600_000
/** A reply counts as moving each time this much more has come. A trickle does not. */
const PROGRESS_BYTES = 16 * 1024

export interface Target extends Endpoint {
  /** Set on an address that a stranger gave us. */
  readonly mustBePublic?: boolean
}

export interface Request extends Pick<Exchange, 'method' | 'headers' | 'body' | 'prefersHttp2'> {
  /** Appended to the target's URL. */
  readonly path: string
  /** Aborting it also ends the reply's body. */
  readonly signal: AbortSignal
}

/** Given a request and the one that its redirect asks for, returns what to send instead, or throws. */
export type RedirectRule = (from: Exchange, to: Exchange) => Exchange

/** Keep-alive HTTP, through the proxy that the environment names. undici is loaded with the first request. */
export class HttpClient {
  #connections: Connections | undefined
  #isClosed = false

  /** Resolves once the headers are in, whatever the status. The caller reads or destroys the reply. */
  async send({ url, ...target }: Target, { path, ...request }: Request): Promise<HttpReply> {
    try {
      return (await this.follow({ ...target, ...request, url: new URL(url + path) }, toPublicHosts)).message
    } catch (error) {
      throw asFailure(error)
    }
  }

  /** The whole body of a successful reply. */
  async fetch(target: Target, request: Request, maxBytes: number, progress?: () => void): Promise<Buffer> {
    return readBody(await expectSuccess(await this.send(target, request)), maxBytes, progress)
  }

  /** Follows the redirects of a GET or a HEAD. Credentials and a socket stay behind once one leaves their origin. */
  async follow(first: Exchange, rule: RedirectRule): Promise<{ url: URL; message: HttpReply }> {
    const mayFollow = ['GET', 'HEAD'].includes(first.method ?? 'GET')
    for (let hop = first, redirects = 0; ; redirects++) {
      const message = await this.sendOnce(hop)
      const { location } = message.headers
      if (!mayFollow || location === undefined || !REDIRECTS.includes(message.statusCode)) {
        return { url: hop.url, message }
      }
      message.destroy()
      if (redirects === MAX_REDIRECTS || !URL.canParse(location, hop.url.href)) throw badRedirect(hop.url)
      const url = new URL(location, hop.url)
      const leftBehind = url.origin === hop.url.origin ? {} : OF_ONE_ORIGIN
      hop = rule(hop, { ...hop, ...leftBehind, url })
    }
  }

  /** One request, with no redirect. A failure of the network keeps its errno. */
  async sendOnce(exchange: Exchange): Promise<HttpReply> {
    if (this.#connections === undefined) {
      const { Connections } = await import('./http-connections.js')
      if (this.#isClosed) throw interrupted()
      this.#connections ??= new Connections()
    }
    return this.#connections.send(exchange)
  }

  /** A row for each server that was asked. */
  traffic(): Traffic[] {
    return Array.from(this.#connections?.traffic.values() ?? [], (row) => ({ ...row }))
  }

  /** Interrupts every request, and refuses later ones. */
  close(): void {
    this.#isClosed = true
    this.#connections?.close()
  }
}

/** A remote may not drop TLS, nor send us into the local network. One on this machine may send us elsewhere on it. */
const toPublicHosts: RedirectRule = (from, to) => {
  if (to.url.protocol !== 'https:' && to.url.protocol !== from.url.protocol) throw badRedirect(from.url)
  if (to.url.origin === from.url.origin) return to
  const staysHere = !from.mustBePublic && isLoopbackHost(hostOf(from.url)) && isLoopbackHost(hostOf(to.url))
  return { ...to, mustBePublic: !staysHere }
}

const badRedirect = ({ host }: URL): RemoteFailure =>
  new RemoteFailure('broken', `${host} redirects too often, or to an unsafe URL`)

/** The body as it comes. Throws if it is cut short, or if a trailer reports an error, as Kubo's does. */
export async function* chunksOf(reply: HttpReply, progress?: () => void): AsyncGenerator<Buffer> {
  let sinceProgress = 0
  try {
    for await (const chunk of reply as AsyncIterable<Buffer>) {
      sinceProgress += chunk.length
      if (sinceProgress >= PROGRESS_BYTES) {
        sinceProgress = 0
        progress?.()
      }
      yield chunk
    }
  } catch (error) {
    throw asFailure(error)
  }
  const late = reply.trailers['x-stream-error']
  if (late) throw new RemoteFailure('missing', printable(late))
}

export async function readBody(reply: HttpReply, maxBytes: number, progress?: () => void): Promise<Buffer> {
  const chunks: Buffer[] = []
  let length = 0
  const checkLength = (bytes: number): void => {
    if (!(bytes > maxBytes)) return
    reply.destroy()
    throw new RemoteFailure('broken', `its reply is over the limit of ${maxBytes} bytes`)
  }
  checkLength(Number(reply.headers['content-length']))
  for await (const chunk of chunksOf(reply, progress)) {
    length += chunk.length
    checkLength(length)
    chunks.push(chunk)
  }
  return Buffer.concat(chunks, length)
}

/** JSON from a remote, which may have any shape. */
export function parseJson<T>(text: Buffer | string): Partial<T> {
  try {
    return JSON.parse(text.toString()) ?? {}
  } catch {
    throw new RemoteFailure('broken', 'its reply is not JSON')
  }
}

/** Passes a 2xx reply through, and turns any other into the failure that its status stands for. */
export async function expectSuccess(reply: HttpReply): Promise<HttpReply> {
  const status = reply.statusCode
  if (status >= 200 && status < 300) return reply
  const { kubo, service } = await explanationIn(reply)
  const message = service === undefined ? `HTTP ${status}` : `HTTP ${status}: ${service}`
  const retryAfterMs = parseRetryAfter(reply.headers['retry-after'])
  if (status === 429 || (status === 503 && retryAfterMs !== undefined)) {
    throw new RemoteFailure('busy', `${message}, too busy`, retryAfterMs)
  }
  if (status === 401 || status === 403) throw new RemoteFailure('broken', `${message}, not authorized`)
  // Kubo answers 500 to every command that fails, and a gateway 504 when its search finds nothing.
  if (kubo !== undefined) throw new RemoteFailure('missing', kubo)
  throw new RemoteFailure([500, 502, 503].includes(status) ? 'flaky' : 'missing', message)
}

async function explanationIn(reply: HttpReply): Promise<{ kubo?: string; service?: string }> {
  // The status says enough, so a body that stalls is not waited for.
  const timer = setTimeout(() => reply.destroy(), 500)
  try {
    type Explanation = { Message: unknown; error: { reason?: unknown; details?: unknown } }
    const { Message, error } = parseJson<Explanation>(await readBody(reply, MAX_ERROR_BYTES))
    const text = (value: unknown): string | undefined => (typeof value === 'string' ? printable(value) : undefined)
    return { kubo: text(Message), service: text(error?.details ?? error?.reason) }
  } catch {
    return {}
  } finally {
    clearTimeout(timer)
  }
}

export function parseRetryAfter(header: string | undefined): number | undefined {
  if (header === undefined) return undefined
  const ms = /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now()
  return Number.isNaN(ms) ? undefined : Math.min(Math.max(ms, 0), MAX_RETRY_AFTER_MS)
}
