// Replies that are one block or one record, as it is stored.
import { createHash } from 'node:crypto'
import { type Cid, Codec, codecOf, formatCid } from '../ipld/cid.js'
import { parseKeyName } from '../names/name.js'
import { type Address, urlPathOf } from './address.js'
import { FORMATS, type Format } from './format.js'
import { HttpError } from './http-error.js'
import { escapeHtml, PAGE_END, PAGE_HEADERS, PAGE_VERSION, pageStart } from './page.js'
import type { Reply } from './reply.js'
import { attachmentHeaders, disposition, notModified, seekableOf, seekableReply } from './representation.js'
import type { Request } from './request.js'
import { isDocument, loadDocument } from './resolve.js'
import type { Sources } from './sources.js'
import { cacheControlOf, cacheFor, type Target } from './target.js'

const PLAIN_JSON = 0x0200
const PLAIN_CBOR = 0x51

/** The formats in which a block of each codec can be served unchanged, the natural one first. */
const CODEC_FORMATS = new Map<number, readonly [Format, ...Format[]]>([
  [Codec.dagJson, ['dag-json', 'json']],
  [Codec.dagCbor, ['dag-cbor', 'cbor']],
  [PLAIN_JSON, ['json']],
  [PLAIN_CBOR, ['cbor']],
])

export const notAcceptable = (cid: Cid, format: Format): HttpError =>
  new HttpError(406, `${formatCid(cid)} cannot be served as ${format}; ?format=raw gives its block`)

export async function rawReply(target: Target, cid: Cid): Promise<Reply> {
  const text = formatCid(cid)
  const headers = attachmentHeaders(target.request, FORMATS.raw, `${text}.bin`)
  return blockReply(target, cid, `"${text}.raw"`, headers)
}

export const isJsonOrCbor = (cid: Cid): boolean => CODEC_FORMATS.has(codecOf(cid))

export async function codecReply(target: Target, cid: Cid): Promise<Reply> {
  const { request } = target
  if (request.prefersHtml && isDocument(cid) && request.query.get('download') !== 'true') return preview(target, cid)
  const formats = CODEC_FORMATS.get(codecOf(cid)) as readonly [Format, ...Format[]]
  const format = request.format ?? formats[0]
  if (!formats.includes(format)) throw notAcceptable(cid, format)
  const text = formatCid(cid)
  const [kind, extension] = format.endsWith('json') ? (['inline', 'json'] as const) : (['attachment', 'cbor'] as const)
  return blockReply(target, cid, `"${text}.${format}"`, {
    'Content-Type': FORMATS[format],
    'Content-Disposition': disposition(request, kind, `${text}.${extension}`),
    'X-Content-Type-Options': 'nosniff',
  })
}

async function blockReply(target: Target, cid: Cid, etag: string, headers: Reply['headers']): Promise<Reply> {
  const { request, dag } = target
  const validators = { etag, cacheControl: cacheControlOf(target) }
  return (
    notModified(request, validators) ??
    seekableReply(request, validators, headers, seekableOf(await dag.store.get(cid, dag.signal)))
  )
}

/** A browser would only offer to save a document, so it gets a page that shows it as dag-json. */
async function preview(target: Target, cid: Cid): Promise<Reply> {
  const text = formatCid(cid)
  const json = (await import('@ipld/dag-json')).stringify(await loadDocument(target.dag, cid))
  const download = `<a href="${urlPathOf(target.address) || '/'}?format=raw">Download the block</a>`
  const page = `${pageStart(text)}<header><h1>${text}</h1><p>${download}</p></header><pre>${escapeHtml(json)}</pre>${PAGE_END}`
  const validators = {
    etag: `"DagIndex-${PAGE_VERSION}_CID-${text}"`,
    cacheControl: cacheControlOf(target, 'generated'),
  }
  return seekableReply(target.request, validators, PAGE_HEADERS, seekableOf(Buffer.from(page)))
}

export async function recordReply(
  request: Request,
  address: Address,
  sources: Sources,
  signal: AbortSignal,
): Promise<Reply> {
  const { namespace, root, names } = address
  if (namespace !== 'ipns' || names.length > 0 || parseKeyName(root) === undefined) {
    throw new HttpError(400, 'only /ipns/KEY, with no path below it, has an IPNS record')
  }
  const { bytes, ttlMs, expiresAt } = await sources.record(root, signal)
  const validators = {
    etag: `"${createHash('sha256').update(bytes).digest('base64url')}"`,
    cacheControl: cacheFor(Math.min(ttlMs, expiresAt - Date.now())),
  }
  const headers = attachmentHeaders(request, FORMATS['ipns-record'], `${root}.ipns-record`)
  return seekableReply(request, validators, headers, seekableOf(bytes))
}
