// One request and its reply, on undici's dispatch interface.
import type { IncomingHttpHeaders, OutgoingHttpHeaders } from 'node:http'
import { Readable } from 'node:stream'
import type { Dispatcher } from 'undici'
import { MAX_TIMER_MS } from '../config/network.js'
import { CidfsError, errnoOf } from '../errors.js'
import { interrupted, onAbort } from './patience.js'

const BUFFERED_BYTES = 256 * 1024
/** Of these the first counts. Other headers that are repeated are lists. */
const SINGLE_HEADERS = ['content-length', 'content-type', 'location', 'retry-after']
/** The errors of undici, HTTP/2 and OpenSSL for which there is an errno. */
const ERRNOS: readonly (readonly [RegExp, string])[] = [
  [/^UND_ERR_(SOCKET|INFO|PRX_CONN|RES_CONTENT_LENGTH_MISMATCH)|^ERR_HTTP2_|Invalid EOF state/, 'ECONNRESET'],
  [/^UND_ERR_CONNECT_TIMEOUT/, 'ETIMEDOUT'],
  [/^ERR_SSL_(WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG)/, 'EPROTO'],
]

export type Method = 'GET' | 'HEAD' | 'POST' | 'PUT' | 'PATCH' | 'DELETE'

/** A function is called afresh each time that the request is sent. It goes chunked unless Content-Length is given. */
export type Body = Buffer | (() => AsyncIterable<Uint8Array>)

export interface Exchange {
  readonly url: URL
  readonly method?: Method | undefined
  readonly headers?: OutgoingHttpHeaders | undefined
  readonly body?: Body | undefined
  /** Sent to the URL's origin, and to no other that it redirects to. */
  readonly authorization?: string | undefined
  readonly socketPath?: string | undefined
  /** The name to ask for, in TLS and in Host, if it is not the URL's. */
  readonly serverName?: string | undefined
  /** Set on an address that a stranger gave us. */
  readonly mustBePublic?: boolean | undefined
  /** Offers HTTP/2 at once, and not only after HTTP/1.1 is refused. */
  readonly prefersHttp2?: boolean | undefined
  /** Fails with ETIMEDOUT if the server keeps us waiting this long. Our own slowness does not count. */
  readonly silenceMs?: number | undefined
  /** Aborting it also ends the reply's body. */
  readonly signal?: AbortSignal | undefined
}

/** Its holder reads it to the end or destroys it. */
export interface HttpReply extends Readable {
  readonly statusCode: number
  readonly headers: IncomingHttpHeaders
  /** Filled when the body has ended. */
  readonly trailers: NodeJS.Dict<string>
}

/** Totals for one server. Bytes are those of bodies. */
export interface Traffic {
  readonly name: string
  requests: number
  /** Those that broke, or were answered with 429 or 5xx. One that we gave up ourselves is none. */
  failures: number
  receivedBytes: number
  sentBytes: number
}

export interface Route {
  readonly traffic: Traffic
  readonly dispatcher: Dispatcher
  readonly options: Pick<Dispatcher.DispatchOptions, 'origin' | 'path'> & { headers: OutgoingHttpHeaders }
}

/** Resolves once the headers are in. `onStart` is called when there is a connection, as the request is written to it. */
export function runExchange(
  { dispatcher, options, traffic }: Route,
  { url, method = 'GET', body, silenceMs, signal }: Exchange,
  closed: AbortSignal,
  onStart: () => void,
): Promise<HttpReply> {
  return new Promise((resolve, reject) => {
    let controller: Dispatcher.DispatchController | undefined
    let reply: HttpReply | undefined
    let failure: Error | undefined
    let isOver = false
    let timer: NodeJS.Timeout | undefined
    const listeners: (() => void)[] = []

    function awaitServer(): void {
      clearTimeout(timer)
      if (silenceMs === undefined || isOver) return
      const expire = (): void => fail(new CidfsError('ETIMEDOUT', `${url.host} was silent for ${silenceMs / 1000} s`))
      timer = setTimeout(expire, Math.min(silenceMs, MAX_TIMER_MS))
    }

    function finish(): void {
      isOver = true
      clearTimeout(timer)
      for (const stopListening of listeners) stopListening()
    }

    // undici cannot abort a request that still waits for its connection, so the caller is answered here.
    function fail(error: Error): void {
      if (isOver) return
      failure = error
      if (!reply?.destroyed && errnoOf(error) !== 'EINTR') traffic.failures++
      finish()
      reject(error)
      reply?.destroy(error)
      controller?.abort(error)
    }

    async function* watched(source: () => AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
      clearTimeout(timer)
      for await (const chunk of source()) {
        awaitServer()
        traffic.sentBytes += chunk.length
        yield chunk
        clearTimeout(timer)
      }
      awaitServer()
    }

    const handler: Dispatcher.DispatchHandler = {
      onRequestStart(started) {
        controller = started
        if (failure !== undefined) return started.abort(failure)
        if (Buffer.isBuffer(body)) traffic.sentBytes += body.length
        onStart()
      },
      onResponseStart(started, statusCode, headers) {
        awaitServer()
        if (statusCode < 200) return
        if (statusCode === 429 || statusCode >= 500) traffic.failures++
        const stream = new Readable({
          highWaterMark: BUFFERED_BYTES,
          read() {
            awaitServer()
            if (!isOver) started.resume()
          },
          destroy(error, done) {
            if (!isOver) fail(error ?? interrupted())
            done(error)
          },
        })
        // Whoever reads the body meets its error. Until then it must not count as unhandled.
        stream.on('error', () => {})
        reply = Object.assign(stream, { statusCode, headers: flatten(headers), trailers: {} })
        resolve(reply)
      },
      onResponseData(started, chunk) {
        if (chunk.length === 0) return
        traffic.receivedBytes += chunk.length
        if (reply?.push(chunk)) return awaitServer()
        clearTimeout(timer)
        started.pause()
      },
      onResponseEnd(_, trailers) {
        finish()
        Object.assign(reply?.trailers ?? {}, flatten(trailers))
        reply?.push(null)
      },
      onResponseError: (_, error) => fail(withErrno(error)),
    }

    if (closed.aborted || signal?.aborted) return reject(interrupted())
    for (const each of [closed, signal]) listeners.push(onAbort(each, () => fail(interrupted())))
    awaitServer()
    traffic.requests++
    const payload = typeof body === 'function' ? watched(body) : body
    // undici takes an async iterable and numbers in headers, though its types leave them out.
    dispatcher.dispatch({ ...options, method, body: payload } as Dispatcher.DispatchOptions, handler)
  })
}

function flatten(headers: NodeJS.Dict<string | string[]>): NodeJS.Dict<string> {
  const one = (name: string, values: (string | undefined)[]): string | undefined =>
    SINGLE_HEADERS.includes(name) ? values[0] : values.join(', ')
  return Object.fromEntries(Object.entries(headers).map(([name, value]) => [name, one(name, [value].flat())]))
}

function withErrno(error: NodeJS.ErrnoException): Error {
  const code = ERRNOS.find(([pattern]) => pattern.test(`${error.code} ${error.message}`))?.[1]
  return code === undefined ? error : Object.assign(new Error(error.message, { cause: error }), { code })
}
