// What handlers return, and the one place that writes it to a client.
import { once } from 'node:events'
import type { ServerResponse } from 'node:http'
import { pacer } from '../ipld/scheduling.js'

/** A client that takes nothing for this long is dropped, which frees what its request holds. */
const STALL_MS = 5 * 60_000

export type Headers = Readonly<Record<string, string | number | undefined>>
export type Body = Iterable<Uint8Array | string> | AsyncIterable<Uint8Array | string>

export interface Reply {
  readonly status: number
  /** Those that are undefined are left out. */
  readonly headers: Headers
  /** Read only as fast as the client takes it, and for HEAD not at all. */
  readonly body?: Body | undefined
}

export function textReply(status: number, message: string, headers: Headers = {}): Reply {
  const text = Buffer.from(`${message}\n`)
  const plain = { 'Content-Type': 'text/plain; charset=utf-8', 'X-Content-Type-Options': 'nosniff' }
  return { status, headers: { ...plain, 'Content-Length': text.length, ...headers }, body: [text] }
}

export const redirect = (status: number, location: string): Reply => textReply(status, location, { Location: location })

/** The head waits for the first part of the body, so that content that cannot be had at all gets a status of its own. */
export async function send(response: ServerResponse, reply: Reply, signal: AbortSignal): Promise<void> {
  const writeHead = (): void => {
    if (response.headersSent) return
    for (const [name, value] of Object.entries(reply.headers)) if (value !== undefined) response.setHeader(name, value)
    response.writeHead(reply.status)
  }
  const pace = pacer()
  for await (const part of response.req.method === 'HEAD' ? [] : (reply.body ?? [])) {
    writeHead()
    if (!response.write(part)) await drained(response, signal)
    await pace()
    signal.throwIfAborted()
  }
  writeHead()
  response.end()
}

async function drained(response: ServerResponse, signal: AbortSignal): Promise<void> {
  const timer = setTimeout(() => response.req.socket.destroy(), STALL_MS)
  try {
    await once(response, 'drain', { signal })
  } finally {
    clearTimeout(timer)
  }
}
