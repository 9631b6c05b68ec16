import { randomUUID } from 'node:crypto'
import { join } from 'node:path'
import { describeEndpoint, parseEndpoint } from '../config/address.js'
import { readDocument } from '../config/document.js'
import { kuboAuthorization } from '../config/network.js'
import type { Endpoint, KuboLocation } from '../config/settings.js'
import { Values } from '../config/values.js'
import { readIfPresent } from '../repo/durable-file.js'
import { away, printable, RemoteFailure } from './failure.js'
import { chunksOf, expectSuccess, type HttpClient, type HttpReply, parseJson } from './http.js'

const RELOCATE_MS = 1000
const MAX_LINE_BYTES = 1024 * 1024

export interface Call {
  /** The options of the command. `arg` holds its arguments. */
  readonly query: Readonly<Record<string, string | readonly string[]>>
  /** The parts of its file argument. */
  readonly file?: readonly Buffer[]
  readonly signal: AbortSignal
}

/** The transport of Kubo's RPC API: where the daemon listens now, and how commands and their results are framed. */
export class KuboRpc {
  readonly name: string
  readonly #http: HttpClient
  readonly #location: KuboLocation
  #found: { endpoint: Endpoint | undefined; at: number } | undefined

  constructor(http: HttpClient, location: KuboLocation) {
    this.name = `Kubo at ${location.repoDir ?? describeEndpoint(location.endpoint as Endpoint)}`
    this.#http = http
    this.#location = location
  }

  /** Undefined while the repo's daemon is stopped. It is looked up afresh, since a daemon may restart on another port. */
  get endpoint(): Endpoint | undefined {
    const at = performance.now()
    if (this.#found === undefined || at - this.#found.at > RELOCATE_MS) this.#found = { endpoint: this.#locate(), at }
    return this.#found.endpoint
  }

  async open(command: string, { query, file, signal }: Call): Promise<HttpReply> {
    const { endpoint } = this
    if (endpoint === undefined) throw away('down', 'its daemon is not running; start `ipfs daemon`')
    const pairs = Object.entries(query).flatMap(([name, values]) =>
      [values].flat().map((value): [string, string] => [name, value]),
    )
    const path = `/api/v0/${command}?${new URLSearchParams(pairs)}`
    const reply = await this.#http.send(endpoint, { method: 'POST', path, signal, ...(file && multipart(file)) })
    if (reply.statusCode !== 401 && reply.statusCode !== 403) return expectSuccess(reply)
    reply.destroy()
    throw new RemoteFailure('broken', `it does not authorize ${command}; put its secret in CIDFS_KUBO_AUTH`)
  }

  /** The results of a command, one JSON value a line. */
  async *results<T>(command: string, call: Call): AsyncGenerator<Partial<T>> {
    let rest = ''
    const decoder = new TextDecoder()
    for await (const chunk of chunksOf(await this.open(command, call))) {
      const lines = (rest + decoder.decode(chunk, { stream: true })).split('\n')
      rest = lines.pop() as string
      if (rest.length > MAX_LINE_BYTES) throw new RemoteFailure('broken', 'its reply has a line over 1 MiB')
      for (const line of lines) if (line.trim() !== '') yield parseResult<T>(line)
    }
    if (rest.trim() !== '') yield parseResult<T>(rest)
  }

  /** Runs a command to its end, and returns its last result. */
  async call<T>(command: string, call: Call): Promise<Partial<T>> {
    let last: Partial<T> = {}
    for await (const result of this.results<T>(command, call)) last = result
    return last
  }

  #locate(): Endpoint | undefined {
    const { repoDir, endpoint: configured } = this.#location
    const running = repoDir === undefined ? undefined : readIfPresent(join(repoDir, 'api'))?.toString()
    const endpoint = parseEndpoint(running ?? '') ?? configured
    if (endpoint === undefined) return undefined
    let { authorization } = this.#location
    if (repoDir !== undefined) {
      authorization ??= kuboAuthorization(new Values(readDocument(join(repoDir, 'config'), { optional: true })))
    }
    return { ...endpoint, url: endpoint.url.replace(/\/api\/v0$/, ''), authorization }
  }
}

function parseResult<T>(line: string): Partial<T> {
  const result = parseJson<T & { Type: unknown; Message: unknown }>(line)
  if (result.Type === 'error') throw new RemoteFailure('missing', printable(String(result.Message)))
  return result
}

function multipart(file: readonly Buffer[]): { headers: Record<string, string>; body: Buffer } {
  const boundary = randomUUID()
  const head = `--${boundary}\r\nContent-Disposition: form-data; name="file"; filename="file"\r\nContent-Type: application/octet-stream\r\n\r\n`
  return {
    headers: { 'content-type': `multipart/form-data; boundary=${boundary}` },
    body: Buffer.concat([Buffer.from(head), ...file, Buffer.from(`\r\n--${boundary}--\r\n`)]),
  }
}
