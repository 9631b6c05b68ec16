// HTTP's rules for conditions, ranges and downloads, applied alike to everything that the gateway serves.
import { randomUUID } from 'node:crypto'
import { nameFromText } from '../unixfs/name.js'
import { HttpError } from './http-error.js'
import { parseRanges, type Range } from './ranges.js'
import { type Body, type Headers, type Reply, textReply } from './reply.js'
import type { Request } from './request.js'
import { encodeValue } from './url-path.js'

export interface Validators {
  /** With its quotes. */
  readonly etag: string
  readonly cacheControl: string
  /** Given only where the content cannot change: a name can move to an older file, which its date would hide. */
  readonly modified?: Date | undefined
}

/** Bytes of a known length, any part of which can be read. */
export interface Seekable {
  readonly size: number
  read(range: Range): Body
}

export const seekableOf = (bytes: Buffer): Seekable => ({
  size: bytes.length,
  read: ({ start, end }) => [bytes.subarray(start, end)],
})

export const validatorHeaders = ({ etag, cacheControl }: Validators): Headers => ({
  ETag: etag,
  'Cache-Control': cacheControl,
})

/** A 304 if the client has this version. Call it before any costly work. */
export function notModified({ headers }: Request, validators: Validators): Reply | undefined {
  const { etag, modified } = validators
  const tagsIn = (header: string): string[] => header.split(',').map((tag) => tag.trim())
  const required = headers['if-match']
  if (required && !tagsIn(required).some((tag) => tag === '*' || (tag === etag && !isWeak(etag)))) {
    throw new HttpError(412, 'the content does not match If-Match')
  }
  const known = headers['if-none-match']
  const isCurrent = known
    ? tagsIn(known).some((tag) => tag === '*' || opaque(tag) === opaque(etag))
    : modified !== undefined && modified.getTime() <= Date.parse(headers['if-modified-since'] ?? '')
  return isCurrent ? { status: 304, headers: validatorHeaders(validators) } : undefined
}

const isWeak = (tag: string): boolean => tag.startsWith('W/')
const opaque = (tag: string): string => (isWeak(tag) ? tag.slice(2) : tag)

/** Undefined for the whole content. */
export function wantedRanges({ headers, isHead }: Request, validators: Validators, size: number): Range[] | undefined {
  const version = headers['if-range']
  const isSame = version === undefined || version === validators.etag || version === validators.modified?.toUTCString()
  return isSame && !isHead ? parseRanges(headers.range, size) : undefined
}

/** The whole content, the ranges that were asked for, or a 304. */
export function seekableReply(request: Request, validators: Validators, own: Headers, content: Seekable): Reply {
  const unchanged = notModified(request, validators)
  if (unchanged !== undefined) return unchanged
  const { size } = content
  const headers = { ...validatorHeaders(validators), 'Accept-Ranges': 'bytes', ...own }
  const ranges = wantedRanges(request, validators, size)
  if (ranges === undefined) {
    return { status: 200, headers: { ...headers, 'Content-Length': size }, body: content.read({ start: 0, end: size }) }
  }
  const [first] = ranges
  if (first === undefined) return textReply(416, `there are only ${size} bytes`, { 'Content-Range': `bytes */${size}` })
  if (ranges.length > 1) return multipartReply(headers, content, ranges)
  const part = { 'Content-Range': contentRange(first, size), 'Content-Length': first.end - first.start }
  return { status: 206, headers: { ...headers, ...part }, body: content.read(first) }
}

const contentRange = ({ start, end }: Range, size: number): string => `bytes ${start}-${end - 1}/${size}`

function multipartReply(headers: Headers, content: Seekable, ranges: readonly Range[]): Reply {
  const boundary = randomUUID()
  const type = headers['Content-Type'] ? `Content-Type: ${headers['Content-Type']}\r\n` : ''
  async function* parts(): AsyncGenerator<Uint8Array | string> {
    for (const range of ranges) {
      yield `--${boundary}\r\n${type}Content-Range: ${contentRange(range, content.size)}\r\n\r\n`
      yield* content.read(range)
      yield '\r\n'
    }
    yield `--${boundary}--\r\n`
  }
  const multipart = `multipart/byteranges; boundary=${boundary}`
  return { status: 206, headers: { ...headers, 'Content-Type': multipart }, body: parts() }
}

/** `?filename=` replaces the name, and `?download=true` makes an attachment of anything. */
export function disposition({ query }: Request, kind: 'inline' | 'attachment', fallback: string): string {
  const name = query.get('filename') || fallback
  const ascii = name.replace(/[^ -~]|["\\%/]/gu, '_')
  const exact = ascii === name ? '' : `; filename*=UTF-8''${encodeValue(nameFromText(name))}`
  return `${query.get('download') === 'true' ? 'attachment' : kind}; filename="${ascii}"${exact}`
}

/** For formats that a browser must save, and never show or run. */
export const attachmentHeaders = (request: Request, type: string, filename: string): Headers => ({
  'Content-Type': type,
  'Content-Disposition': disposition(request, 'attachment', filename),
  'X-Content-Type-Options': 'nosniff',
})
