import { setTimeout as sleep } from 'node:timers/promises'
import { CidfsError, errnoOf, type Log, messageOf } from '../../errors.js'
import { printable } from '../../remote/failure.js'
import { HttpClient, type HttpReply, parseRetryAfter } from '../../remote/http.js'
import type { Exchange } from '../../remote/http-exchange.js'
import { hostOf, isLoopbackHost } from '../../remote/public-address.js'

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

/** Only a GET or a HEAD is redirected. */
export interface Request extends Pick<Exchange, 'url' | 'method' | 'headers' | 'body' | 'authorization' | 'signal'> {
  /** Makes it a POST of this form. */
  readonly form?: URLSearchParams
}

export interface Reply {
  /** Where the redirects ended. */
  readonly url: URL
  readonly status: number
  /** The caller reads or destroys it. */
  readonly message: HttpReply
}

export const isLoopback = (url: URL): boolean => isLoopbackHost(hostOf(url))

export const isPassing = (error: unknown): boolean => PASSING_ERRORS.includes(errnoOf(error))

/** What is particular to one registry, its token service and wherever it keeps its blobs: who may be asked, how often. */
export class Transport {
  readonly #options: TransportOptions
  readonly #isLocalRegistry: boolean
  readonly #http = new HttpClient()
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
  async sendOnce(request: Request): Promise<Reply> {
    const { url } = request
    const message = await this.#http.sendOnce(this.#exchange(request)).catch((error) => {
      throw networkFailure(url, error)
    })
    return { url, status: message.statusCode, message }
  }

  close(): void {
    this.#closed.abort()
    this.#http.close()
  }

  async #follow(request: Request): Promise<Reply> {
    let { url } = request
    const { message } = await this.#http
      .follow(this.#exchange(request), (_, to) => {
        url = to.url
        this.#check(url)
        return to
      })
      .catch((error) => {
        throw networkFailure(url, error)
      })
    return { url, status: message.statusCode, message }
  }

  #exchange({ form, ...request }: Request): Exchange {
    this.#check(request.url)
    const exchange = { ...request, silenceMs: this.#options.timeoutMs }
    if (form === undefined) return exchange
    const headers = { ...request.headers, 'content-type': 'application/x-www-form-urlencoded' }
    return { ...exchange, method: 'POST', headers, body: Buffer.from(form.toString()) }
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
