import type { IncomingHttpHeaders, IncomingMessage } from 'node:http'
import { type Choice, chooseFormat } from './format.js'
import { HttpError } from './http-error.js'
import { percentEscape } from './url-path.js'

const TARGET = /^(?:https?:\/\/([^/?#]*))?(\/[^?#]*)?(?:\?([^#]*))?$/i
const AUTHORITY = /^([\w.-]+|\[[\da-f:.]+\])(:\d{1,5})?$/i

export interface Request extends Choice {
  readonly isHead: boolean
  readonly headers: IncomingHttpHeaders
  readonly scheme: 'http' | 'https'
  /** In lower case. Empty if the client named none, or none that is valid. */
  readonly hostname: string
  /** With its colon, or empty. */
  readonly port: string
  /** Still encoded. */
  readonly path: string
  /** With its question mark, or empty. Safe in a header. */
  readonly search: string
  readonly query: URLSearchParams
}

/** A reverse proxy's word on the host and the scheme is taken, since it only decides where redirects lead. */
export function parseRequest({ url = '', method, headers }: IncomingMessage): Request {
  const target = TARGET.exec(url)
  if (target === null) throw new HttpError(400, 'the request names no path')
  const [, authority, path = '/', rawQuery = ''] = target
  const forwarded = (name: string): string | undefined => headers[name]?.toString().split(',')[0]?.trim()
  const [, host = '', port = ''] =
    AUTHORITY.exec(forwarded('x-forwarded-host') ?? authority ?? headers.host ?? '') ?? []
  const search = rawQuery && `?${rawQuery.replace(/[^!-~]/g, percentEscape)}`
  const query = new URLSearchParams(search)
  return {
    ...chooseFormat(query, headers.accept),
    isHead: method === 'HEAD',
    headers,
    scheme: forwarded('x-forwarded-proto') === 'https' ? 'https' : 'http',
    hostname: host.toLowerCase().replace(/\.$/, ''),
    port,
    path,
    search,
    query,
  }
}
