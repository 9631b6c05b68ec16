import http, { type IncomingMessage, type OutgoingHttpHeaders } from 'node:http'
import https from 'node:https'
import { setTimeout as sleep } from 'node:timers/promises'
import { MAX_TIMER_MS } from '../../config/network.js'
import { CidfsError, errnoOf, type Log, messageOf } from '../../errors.js'
import { printable } from '../../remote/failure.js'
import { parseRetryAfter, REDIRECTS } from '../../remote/http.js'
import { hostOf, isLoopbackHost, lookupAny } from '../../remote/public-address.js'

const MAX_REDIRECTS = 10
const PASSING_STATUSES = [408, 429, 500, 502, 503, 504]
const PASSING_ERRORS = ['ECONNRESET', 'EPIPE', 'ETIMEDOUT', 'EAGAIN']
const RETRY = { attempts: 5, firstDelayMs: 200, maxDelayMs: 120_000, announcedMs: 2000 }

export interface TransportOptions {
  /** Allow HTTP without TLS to hosts other than this machine. */
  readonly plainHttp?: boolean | undefined
  /** Contact nobody beyond this machine. */
  readonly offline: boolean
  /** The longest silence. */
  readonly timeoutMs: number
  readonly log: Log
}

export interface Request {
  readonly url: URL
  /** Sent to the URL's origin, and to no other that it redirects to. */
  readonly authorization?: string | undefined
  readonly headers?: OutgoingHttpHeaders
  /** Makes it a POST, which is not redirected. */
  readonly form?: URLSearchParams
}

export interface Reply {
  /** Where the redirects ended. */
  readonly url: URL
  readonly status: number
  /** The caller reads or destroys it. */
  readonly message: IncomingMessage
}

export const isLoopback = (url: URL): boolean => isLoopbackHost(hostOf(url))

export const isPassing = (error: unknown): boolean => PASSING_ERRORS.includes(errnoOf(error))

/** The HTTP of one registry, its token service and wherever it keeps its blobs. */
export class Transport {
  readonly #options: TransportOptions
  readonly #isLocalRegistry: boolean
  readonly #agents = { http: new http.Agent({ keepAlive: true }), https: new https.Agent({ keepAlive: true }) }
  readonly #closed = new AbortController()

  constructor(registry: URL, options: TransportOptions) {
    this.#options = options
    this.#isLocalRegistry = isLoopback(registry)
  }

  /** Follows redirects, and tries again after failures that may pass. Resolves with any other status. */
  async send(request: Request): Promise<Reply> {
    for (let attempt = 1; ; attempt++) {
      let reply: Reply
      try {
        reply = await this.#follow(request)
      } catch (error) {
        if (!isPassing(error)) throw error
        await this.pause(attempt, error)
        continue
      }
      if (!PASSING_STATUSES.includes(reply.status) || attempt === RETRY.attempts) return reply
      reply.message.destroy()
      const failure = new CidfsError('EIO', `${reply.url.host} answers HTTP ${reply.status}`)
      await this.pause(attempt, failure, parseRetryAfter(reply.message.headers['retry-after']))
    }
  }

  /** Waits before the next attempt, or throws the failure if there have been enough. Silence gets only two. */
  async pause(attempt: number, failure: unknown, askedMs = 0): Promise<void> {
    if (attempt >= (errnoOf(failure) === 'ETIMEDOUT' ? 2 : RETRY.attempts)) throw failure
    const ms = Math.max(askedMs, RETRY.firstDelayMs * 2 ** (attempt - 1))
    const wait = `${Math.ceil(ms / 1000)} s`
    if (ms > RETRY.maxDelayMs) throw new CidfsError('EAGAIN', `${messageOf(failure)}, and asks for a wait of ${wait}`)
    this.#options.log[ms >= RETRY.announcedMs ? 'warn' : 'debug'](`${messageOf(failure)}; trying again in ${wait}`)
    await sleep(ms, undefined, { signal: this.#closed.signal })
  }

  /** One request, with no redirect or retry. */
  sendOnce({ url, authorization, headers, form }: Request): Promise<Reply> {
    this.#check(url)
    const { timeoutMs } = this.#options
    const scheme = url.protocol === 'https:' ? 'https' : 'http'
    return new Promise((resolve, reject) => {
      let answer: IncomingMessage | undefined
      const outgoing = { http, https }[scheme].request(url, {
        method: form ? 'POST' : 'GET',
        headers: {
          'user-agent': 'cidfs',
          ...headers,
          ...(authorization && { authorization }),
          ...(form && { 'content-type': 'application/x-www-form-urlencoded' }),
        },
        agent: this.#agents[scheme],
        lookup: lookupAny,
        timeout: Math.min(timeoutMs, MAX_TIMER_MS),
      })
      outgoing.on('timeout', () => {
        ;(answer ?? outgoing).destroy(new CidfsError('ETIMEDOUT', `${url.host} was silent for ${timeoutMs / 1000} s`))
      })
      outgoing.on('response', (message) => {
        // Whoever reads the body meets its error. Until then it must not count as unhandled.
        answer = message.on('error', () => {})
        resolve({ url, status: message.statusCode as number, message })
      })
      outgoing.on('error', (error) => reject(networkFailure(url, error)))
      outgoing.end(form?.toString())
    })
  }

  close(): void {
    this.#closed.abort()
    for (const agent of Object.values(this.#agents)) agent.destroy()
  }

  async #follow(request: Request): Promise<Reply> {
    let { url } = request
    for (let redirects = 0; ; redirects++) {
      const authorization = url.origin === request.url.origin ? request.authorization : undefined
      const reply = await this.sendOnce({ ...request, url, authorization })
      const { location } = reply.message.headers
      if (location === undefined || !REDIRECTS.includes(reply.status) || request.form) return reply
      reply.message.destroy()
      if (redirects === MAX_REDIRECTS || !URL.canParse(location, url.href)) {
        throw new CidfsError('EIO', `${url.host} redirects too often, or to no valid URL`)
      }
      url = new URL(location, url)
    }
  }

  #check(url: URL): void {
    this.#closed.signal.throwIfAborted()
    const { offline, plainHttp } = this.#options
    if (offline && !isLoopback(url)) throw new CidfsError('ENETUNREACH', `--offline forbids contacting ${url.host}`)
    const mayBePlain = plainHttp || (this.#isLocalRegistry && isLoopback(url))
    if (url.protocol === 'https:' || (url.protocol === 'http:' && mayBePlain)) return
    const cure = url.protocol === 'http:' ? '; allow that with --plain-http' : ''
    throw new CidfsError('EACCES', `the registry leads to ${url.protocol}//${url.host}, which is not HTTPS${cure}`)
  }
}

function networkFailure(url: URL, error: unknown): CidfsError {
  if (error instanceof CidfsError) return error
  const { code = '' } = error as { code?: string }
  const reasons: Record<string, string> = {
    ECONNREFUSED: 'connection refused',
    ECONNRESET: 'the connection was cut off',
    ENOTFOUND: 'there is no such host',
    EPROTO: 'it does not speak TLS; if it serves plain HTTP, give --plain-http',
  }
  const advice = /CERT|SIGNATURE/.test(code) ? '; name a private authority in NODE_EXTRA_CA_CERTS' : ''
  const reason = reasons[code] ?? printable(messageOf(error) || code) + advice
  return new CidfsError(code === 'EAI_AGAIN' ? 'EAGAIN' : errnoOf(error), `${url.host}: ${reason}`, { cause: error })
}

/** A reply's body, with failures that name the host. */
export async function* bodyOf({ url, message }: Reply): AsyncGenerator<Buffer> {
  try {
    yield* message
  } catch (error) {
    throw networkFailure(url, error)
  }
}
