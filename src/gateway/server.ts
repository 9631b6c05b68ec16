// The HTTP server: connections, methods, the headers of every reply, and failures.
import { once, setMaxListeners } from 'node:events'
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import { type AddressInfo, isIPv6 } from 'node:net'
import type { GatewaySettings } from '../config/settings.js'
import { CidfsError, errnoOf, type Log, messageOf } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { ENDED } from '../remote/patience.js'
import { HttpError } from './http-error.js'
import { type Reply, send, textReply } from './reply.js'
import { parseRequest } from './request.js'
import { type Context, failureFor, route } from './route.js'
import { MissingBlock, type SourceOptions, Sources } from './sources.js'
import type { TarWriter } from './tar.js'

const METHODS = 'GET, HEAD, OPTIONS'
const RETRY_AFTER_SECONDS = 60
/** Longer than the idle time of common clients and proxies, so that they close first. */
const KEEP_ALIVE_MS = 65_000

/** Kubo's, which pages that read a gateway from another origin count on. */
const CORS_DEFAULTS = { 'Access-Control-Allow-Origin': ['*'], 'Access-Control-Allow-Methods': METHODS.split(', ') }
/** Gateway.HTTPHeaders adds to these, as in Kubo, and replaces any other. */
const CORS_LISTS = {
  'Access-Control-Allow-Headers': ['Content-Type', 'Range', 'User-Agent', 'X-Requested-With'],
  'Access-Control-Expose-Headers':
    'Content-Length Content-Range X-Chunked-Output X-Ipfs-Path X-Ipfs-Roots X-Stream-Output'.split(' '),
}

export interface GatewayOptions extends SourceOptions {
  readonly settings: GatewaySettings
  readonly writeTar: TarWriter
  /** Keeps a tree from collection until the function that it returns is called. */
  hold(cid: Cid): () => void
}

export interface RunningGateway {
  readonly url: string
  /** Cuts every connection, and resolves once no request is at work. */
  close(): Promise<void>
}

export async function startGateway(options: GatewayOptions): Promise<RunningGateway> {
  const { settings, log, writeTar } = options
  const sources = new Sources(options)
  const working = new Set<Promise<void>>()

  async function handle(incoming: IncomingMessage, response: ServerResponse): Promise<void> {
    const { socket, method, url } = incoming
    const controller = new AbortController()
    const { signal } = controller
    const abort = (): void => controller.abort(ENDED)
    const releases: (() => void)[] = []
    // The socket's event, because a response that waits behind another on its connection gets none.
    setMaxListeners(0, socket, signal)
    socket.once('close', abort)
    setCommonHeaders(response, settings)
    try {
      const hold = (cid: Cid): void => void releases.push(options.hold(cid))
      await send(response, await answer(incoming, { settings, sources, signal, hold, writeTar }), signal)
    } catch (error) {
      if (signal.aborted) return
      const failure = failureReply(
        error instanceof MissingBlock ? failureFor(parseRequest(incoming), error) : error,
        log,
      )
      // After the head, only a cut connection tells the client that the body is incomplete.
      if (response.headersSent) socket.destroySoon()
      else await send(response, failure, signal)
    } finally {
      log.debug(`${method} ${url} ${signal.aborted ? 'abandoned' : response.statusCode}`)
      socket.off('close', abort)
      abort()
      for (const release of releases) release()
    }
  }

  const server = createServer({ keepAliveTimeout: KEEP_ALIVE_MS }, (incoming, response) => {
    const work = handle(incoming, response)
      .catch((error) => {
        log.debug(`dropping a connection: ${messageOf(error)}`)
        incoming.socket.destroy()
      })
      .finally(() => working.delete(work))
    working.add(work)
  })
  await once(server.listen(settings.listen), 'listening').catch((error) => {
    const reason =
      errnoOf(error) === 'EADDRINUSE' ? 'another program, perhaps Kubo, is listening there' : messageOf(error)
    const where = authorityOf(settings.listen.host, settings.listen.port)
    throw new CidfsError(
      errnoOf(error),
      `cannot listen on ${where}: ${reason}; choose an address with --listen HOST:PORT`,
    )
  })
  server.on('error', (error) => log.warn(`cannot accept a connection: ${messageOf(error)}`))
  const { address, port } = server.address() as AddressInfo
  return {
    url: `http://${authorityOf(address, port)}`,
    async close() {
      const closed = once(server.close(), 'close')
      server.closeAllConnections()
      await Promise.all([closed, ...working])
    },
  }
}

const authorityOf = (host: string, port: number): string => `${isIPv6(host) ? `[${host}]` : host}:${port}`

async function answer(incoming: IncomingMessage, context: Context): Promise<Reply> {
  if (incoming.method === 'GET' || incoming.method === 'HEAD') return route(parseRequest(incoming), context)
  if (incoming.method === 'OPTIONS') return { status: 204, headers: { Allow: METHODS } }
  return textReply(405, 'this gateway is read-only', { Allow: METHODS })
}

function setCommonHeaders(response: ServerResponse, { httpHeaders }: GatewaySettings): void {
  for (const [name, values] of Object.entries({ ...CORS_DEFAULTS, ...httpHeaders })) {
    if (values.length > 0) response.setHeader(name, values)
    else response.removeHeader(name)
  }
  for (const [name, values] of Object.entries(CORS_LISTS)) response.appendHeader(name, values)
}

function failureReply(error: unknown, log: Log): Reply {
  const uncached = { 'Cache-Control': 'no-store' }
  if (error instanceof HttpError) {
    const isPassing = error.status === 502 || error.status === 504
    return textReply(error.status, error.message, {
      ...uncached,
      'Retry-After': isPassing ? RETRY_AFTER_SECONDS : undefined,
    })
  }
  // Failures of the stores are HttpErrors already, so this is a block that is not what its codec or its parent says.
  if (error instanceof CidfsError) return textReply(502, error.message, uncached)
  log.warn(`a request failed: ${messageOf(error)}`)
  return textReply(500, 'the gateway failed; its log says why', uncached)
}
