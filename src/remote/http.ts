import http, { type IncomingMessage, type OutgoingHttpHeaders } from 'node:http'
import type { Endpoint } from '../config/settings.js'
import { asFailure, printable, RemoteFailure } from './failure.js'
import { interrupted, onAbort } from './patience.js'
import { hostOf, isLoopbackHost, lookupAny, lookupPublic, mayBePublic, notPublic } from './public-address.js'

const MAX_REDIRECTS = 4
export const REDIRECTS = [301, 302, 303, 307, 308]
const MAX_ERROR_BYTES = 16 * 1024
const MAX_RETRY_AFTER_MS = 3600_000
/** A reply counts as moving each time this much more has come. A trickle does not. */
const PROGRESS_BYTES = 16 * 1024

export interface Target extends Endpoint {
  /** Set on an address that a stranger gave us. */
  readonly mustBePublic?: boolean
}

export interface Request {
  readonly method?: 'GET' | 'POST' | 'PUT' | 'DELETE'
  /** Appended to the target's URL. */
  readonly path: string
  readonly headers?: OutgoingHttpHeaders
  readonly body?: Buffer | undefined
  /** Aborting it also ends the reply's body. */
  readonly signal: AbortSignal
}

/** Keep-alive HTTP. Sockets are not limited, so that stalled requests never queue others behind them. */
export class HttpClient {
  readonly #agents = new Map<string, http.Agent>()

  /** Resolves once the headers are in, whatever the status. The caller reads or destroys the reply. */
  async send(target: Target, request: Request): Promise<IncomingMessage> {
    let url = new URL(target.url + request.path)
    let hop = target
    for (let redirects = 0; ; redirects++) {
      const reply = await this.#sendOnce(hop, url, request)
      const { location } = reply.headers
      const isRedirect = location !== undefined && REDIRECTS.includes(reply.statusCode as number)
      if (!isRedirect || (request.method ?? 'GET') !== 'GET') return reply
      reply.destroy()
      const next = URL.canParse(location, url.href) ? new URL(location, url) : undefined
      if (redirects === MAX_REDIRECTS || (next?.protocol !== 'https:' && next?.protocol !== url.protocol)) {
        throw new RemoteFailure('broken', 'it redirects too often, or to an unsafe URL')
      }
      if (next.origin !== url.origin) {
        const staysHere = !hop.mustBePublic && isLoopbackHost(hostOf(url)) && isLoopbackHost(hostOf(next))
        hop = { url: next.origin, mustBePublic: !staysHere }
      }
      url = next
    }
  }

  /** The whole body of a successful reply. */
  async fetch(target: Target, request: Request, maxBytes: number, progress?: () => void): Promise<Buffer> {
    return readBody(await expectSuccess(await this.send(target, request)), maxBytes, progress)
  }

  close(): void {
    for (const agent of this.#agents.values()) agent.destroy()
  }

  async #sendOnce(target: Target, url: URL, request: Request): Promise<IncomingMessage> {
    const { method = 'GET', body, signal } = request
    if (target.mustBePublic && !mayBePublic(hostOf(url))) throw notPublic(hostOf(url))
    const transport = url.protocol === 'https:' ? (await import('node:https')).default : http
    if (signal.aborted) throw interrupted()
    const pool = `${url.protocol}${Boolean(target.mustBePublic)}`
    const agent = this.#agents.get(pool) ?? new transport.Agent({ keepAlive: true, timeout: 30_000 })
    this.#agents.set(pool, agent)
    const headers: OutgoingHttpHeaders = { 'user-agent': 'cidfs', ...request.headers }
    if (target.authorization !== undefined) headers.authorization = target.authorization
    const lookup = target.mustBePublic ? lookupPublic : lookupAny

    return new Promise((resolve, reject) => {
      let isAnswered = false
      const outgoing = transport.request(url, { method, headers, agent, lookup, socketPath: target.socketPath })
      outgoing.once(
        'close',
        onAbort(signal, () => outgoing.destroy(interrupted())),
      )
      outgoing.once('response', (reply) => {
        isAnswered = true
        // Whoever reads the body meets its error. Until then it must not count as unhandled.
        resolve(reply.on('error', () => {}))
      })
      outgoing.on('error', (error: NodeJS.ErrnoException) => {
        // The server closed an idle socket just as we took it up again.
        const wasStale = !isAnswered && outgoing.reusedSocket && error.code === 'ECONNRESET'
        if (wasStale) resolve(this.#sendOnce(target, url, request))
        else reject(asFailure(error))
      })
      outgoing.once('close', () => reject(new RemoteFailure('broken', 'it closed the connection without a reply')))
      outgoing.end(body)
    })
  }
}

/** The body as it comes. Throws if it is cut short, or if a trailer reports an error, as Kubo's does. */
export async function* chunksOf(reply: IncomingMessage, progress?: () => void): AsyncGenerator<Buffer> {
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

export async function readBody(reply: IncomingMessage, maxBytes: number, progress?: () => void): Promise<Buffer> {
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
export async function expectSuccess(reply: IncomingMessage): Promise<IncomingMessage> {
  const status = reply.statusCode as number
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

async function explanationIn(reply: IncomingMessage): Promise<{ kubo?: string; service?: string }> {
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
