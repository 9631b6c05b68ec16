// How a request reaches its server: directly, through a socket or through a proxy, by HTTP/1.1 or HTTP/2.
import { setMaxListeners } from 'node:events'
import type { OutgoingHttpHeaders } from 'node:http'
import { LRUCache } from 'lru-cache'
import type { Agent, Dispatcher } from 'undici'
import { CidfsError, errnoOf, messageOf } from '../errors.js'
import { type Exchange, type HttpReply, type Route, runExchange, type Traffic } from './http-exchange.js'
import { interrupted, onAbort } from './patience.js'
import { type HttpProxy, proxyFor } from './proxy.js'
import { hostOf, lookupAny, lookupPublic, mayBePublic, notPublic, publicAddressOf } from './public-address.js'

/** Callers set their own limits on waiting. Connections are not limited, so a stalled request holds up no other. */
const POOL = { headersTimeout: 0, bodyTimeout: 0, keepAliveTimeout: 30_000 }
/** Frees a connection that never came up, long after its request has given up. */
const CONNECT_TIMEOUT_MS = 120_000
const MAX_STALE_CONNECTIONS = 4
const MAX_ORIGINS = 256
const VERSION_NOT_SUPPORTED = 505
const PROXY_WANTS_LOGIN = 407

export class Connections {
  /** By origin or socket. Strangers name the providers, so those not heard of for longest are dropped. */
  readonly traffic = new LRUCache<string, Traffic>({ max: MAX_ORIGINS })
  readonly #dispatchers = new LRUCache<string, Promise<Dispatcher>>({
    max: MAX_ORIGINS,
    dispose: (loading) => void loading.then((each) => each.close()).catch(() => {}),
  })
  /** HTTP/2 is kept for origins that need it, since its flow control slows a large download from afar. */
  readonly #needHttp2 = new LRUCache<string, true>({ max: MAX_ORIGINS })
  readonly #closed = new AbortController()
  /** undici announces a connection and writes the first request to it in one go. */
  #hasJustConnected = false

  constructor() {
    setMaxListeners(0, this.#closed.signal)
  }

  /** One request, with no redirect. Resolves once the headers are in, whatever the status. */
  async send(exchange: Exchange): Promise<HttpReply> {
    const { url, prefersHttp2 = false } = exchange
    if (exchange.mustBePublic && !mayBePublic(hostOf(url))) throw notPublic(hostOf(url))
    if (url.protocol !== 'https:') return this.#send(exchange, false)
    if (prefersHttp2 || this.#needHttp2.has(url.origin)) return this.#send(exchange, true)
    try {
      const reply = await this.#send(exchange, false)
      if (reply.statusCode !== VERSION_NOT_SUPPORTED) return reply
      reply.destroy()
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ERR_SSL_TLSV1_ALERT_NO_APPLICATION_PROTOCOL') throw error
    }
    this.#needHttp2.set(url.origin, true)
    return this.#send(exchange, true)
  }

  /** Interrupts every request, and refuses later ones. */
  close(): void {
    this.#closed.abort()
    for (const loading of this.#dispatchers.values()) loading.then((each) => each.destroy()).catch(() => {})
  }

  async #send(exchange: Exchange, allowH2: boolean): Promise<HttpReply> {
    const proxy = exchange.socketPath === undefined ? proxyFor(exchange.url, process.env) : undefined
    const name = exchange.socketPath ?? exchange.url.origin
    const traffic = this.traffic.get(name) ?? { name, requests: 0, failures: 0, receivedBytes: 0, sentBytes: 0 }
    this.traffic.set(name, traffic)
    const route = { ...(await this.#route(exchange, proxy, allowH2)), traffic }
    for (let stale = 0; ; stale++) {
      let isReused = false
      try {
        const reply = await runExchange(route, exchange, this.#closed.signal, () => {
          isReused = !this.#hasJustConnected
        })
        if (proxy === undefined || reply.statusCode !== PROXY_WANTS_LOGIN) return reply
        reply.destroy()
        throw refusedBy(proxy, PROXY_WANTS_LOGIN)
      } catch (error) {
        // The server closed an idle connection just as we took it up again.
        const wasStale = isReused && ['ECONNRESET', 'EPIPE'].includes(errnoOf(error))
        if (!wasStale || stale === MAX_STALE_CONNECTIONS) throw proxy === undefined ? error : blame(proxy, error)
      }
    }
  }

  async #route(exchange: Exchange, proxy: HttpProxy | undefined, allowH2: boolean): Promise<Omit<Route, 'traffic'>> {
    const { url, authorization, socketPath, mustBePublic = false, signal } = exchange
    const named = new URL(url.origin)
    if (exchange.serverName !== undefined) named.hostname = exchange.serverName
    // undici takes the name for TLS from Host.
    const headers: OutgoingHttpHeaders = { host: named.host, 'user-agent': 'cidfs', ...exchange.headers }
    if (authorization) headers.authorization = authorization
    const options = { origin: url.origin, path: url.pathname + url.search, headers }
    if (proxy === undefined) return { dispatcher: await this.#direct(allowH2, mustBePublic, socketPath), options }

    if (mustBePublic) {
      // Given the name, the proxy might find another address for it than the one that was checked.
      const pinned = new URL(url)
      pinned.hostname = await new Promise((resolve, reject) => {
        const stopListening = onAbort(signal, () => reject(interrupted()))
        publicAddressOf(hostOf(url)).then(resolve, reject).finally(stopListening)
      })
      options.origin = pinned.origin
    } else if (url.protocol === 'http:') {
      // Most proxies open tunnels to port 443 alone, so plain HTTP is handed to them whole.
      headers['proxy-authorization'] = proxy.authorization
      const servername = serverNameOf(new URL(proxy.origin))
      const whole = { origin: proxy.origin, path: url.origin + options.path, servername, headers }
      return { dispatcher: await this.#direct(false, false, undefined), options: whole }
    }
    return {
      dispatcher: await this.#tunnel(allowH2, proxy, options.origin === named.origin ? '' : serverNameOf(named)),
      options,
    }
  }

  #direct(allowH2: boolean, mustBePublic: boolean, socketPath: string | undefined): Promise<Dispatcher> {
    return this.#dispatcher([allowH2, mustBePublic, socketPath], async () => {
      // The package's index also loads fetch, WebSocket, caches and mocks, which takes four times as long.
      const agent: { default: typeof Agent } = await import('undici/lib/dispatcher/agent.js' as string)
      const connect = { ...this.#socketOptions(allowH2), socketPath, lookup: mustBePublic ? lookupPublic : lookupAny }
      return new agent.default({ ...POOL, allowH2, connect }).on('connect', this.#onConnect)
    })
  }

  /** `servername` is the name to expect in the certificate, where the tunnel leads to a bare address. */
  #tunnel(allowH2: boolean, { origin, authorization }: HttpProxy, servername: string): Promise<Dispatcher> {
    return this.#dispatcher([allowH2, origin, authorization, servername], async () => {
      const { Pool, ProxyAgent } = await import('undici')
      const factory = (to: string | URL, options: object): Dispatcher =>
        new Pool(to, options).on('connect', this.#onConnect)
      const [proxyTls, requestTls] = [this.#socketOptions(false), { ...this.#socketOptions(allowH2), servername }]
      return new ProxyAgent({ ...POOL, allowH2, uri: origin, token: authorization, factory, proxyTls, requestTls })
    })
  }

  /** The signal ends sockets that are still connecting, which undici does not know of and would keep the process alive. */
  #socketOptions(allowH2: boolean): { allowH2: boolean; timeout: number; signal: AbortSignal } {
    return { allowH2, timeout: CONNECT_TIMEOUT_MS, signal: this.#closed.signal }
  }

  #dispatcher(settings: readonly unknown[], create: () => Promise<Dispatcher>): Promise<Dispatcher> {
    const key = JSON.stringify(settings)
    const dispatcher = this.#dispatchers.get(key) ?? create()
    this.#dispatchers.set(key, dispatcher)
    return dispatcher
  }

  readonly #onConnect = (): void => {
    this.#hasJustConnected = true
    queueMicrotask(() => {
      this.#hasJustConnected = false
    })
  }
}

/** For TLS, which takes no address as a server's name. */
const serverNameOf = ({ hostname }: URL): string => hostname.replace(/^([\d.]+|\[.*\])$/, '')

function refusedBy({ origin }: HttpProxy, status: number): CidfsError {
  const reason = status === PROXY_WANTS_LOGIN ? 'wants a login; put USER:PASSWORD@ in its URL' : 'opens no tunnel'
  return new CidfsError('EACCES', `the proxy ${origin} ${reason} (HTTP ${status})`)
}

/** A failure of the proxy must not read as one of the server behind it. */
function blame(proxy: HttpProxy, error: unknown): unknown {
  const { syscall, code, errors } = error as NodeJS.ErrnoException & { errors?: unknown[] }
  if (syscall === 'connect' || syscall === 'getaddrinfo' || errors !== undefined) {
    return new CidfsError('EHOSTUNREACH', `the proxy ${proxy.origin} cannot be reached (${code})`, { cause: error })
  }
  const status = /^Proxy response \((\d+)\)/.exec(messageOf(error))?.[1]
  return status === undefined ? error : refusedBy(proxy, Number(status))
}
