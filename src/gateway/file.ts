import { mediaTypeByName, SNIFF_BYTES, sniffMediaType } from '../attribs/guess-media-type.js'
import { storedMediaType } from '../attribs/media-type.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import type { StoredAttrs } from '../unixfs/attrs.js'
import type { SymlinkBlock } from '../unixfs/block.js'
import { readRange, streamRange } from '../unixfs/file-reader.js'
import { type Name, nameFromText, nameToBytes, nameToText } from '../unixfs/name.js'
import type { StoredFile } from '../unixfs/node.js'
import { FORMATS } from './format.js'
import type { Range } from './ranges.js'
import type { Reply } from './reply.js'
import { disposition, notModified, seekableOf, seekableReply, type Validators, wantedRanges } from './representation.js'
import { cacheControlOf, type Target } from './target.js'

/** The last second that an HTTP date can show. */
const MAX_DATE_SECS = 253402300799

/** `name` is undefined for a bare CID. `tag` is the CID that stands for this version: for an index page, its directory's. */
export async function fileReply(target: Target, file: StoredFile, name: Name | undefined, tag: Cid): Promise<Reply> {
  const { request, dag } = target
  const { content } = file
  const modified = dateOf(file.attrs)
  const validators: Validators = {
    etag: `"${formatCid(tag)}"`,
    cacheControl: cacheControlOf(target),
    modified: target.ttlMs === undefined ? modified : undefined,
  }
  const unchanged = notModified(request, validators)
  if (unchanged !== undefined) return unchanged

  const ranges = wantedRanges(request, validators, content.size)
  const filename = request.query.get('filename')
  const type =
    (request.query.get('format') === 'json' ? FORMATS.json : storedMediaType(file.attrs, file.wrapperType)) ??
    withCharset(
      (await mediaTypeByName(nameFromText(filename ?? ''))) ??
        (await mediaTypeByName(name ?? '')) ??
        (await sniff(target, file, ranges)),
    )
  const isNamed = filename || request.query.get('download') === 'true'
  const headers = {
    'Content-Type': type,
    'Content-Disposition': isNamed
      ? disposition(request, 'inline', name ? nameToText(name) : formatCid(tag))
      : undefined,
    'Last-Modified': modified?.toUTCString(),
  }
  return seekableReply(request, validators, headers, {
    size: content.size,
    read: ({ start, end }) => streamRange(dag, content, start, end - start),
  })
}

/** A symlink is never followed: its target is its content. */
export function symlinkReply(target: Target, link: SymlinkBlock): Reply {
  const validators = { etag: `"${formatCid(link.cid)}"`, cacheControl: cacheControlOf(target) }
  const headers = { 'Content-Type': 'inode/symlink', 'X-Content-Type-Options': 'nosniff' }
  return seekableReply(target.request, validators, headers, seekableOf(nameToBytes(link.target)))
}

/** Undefined if none is stored, or it is the epoch that stands for none. */
export const dateOf = ({ mtime }: StoredAttrs): Date | undefined =>
  mtime !== undefined && mtime.secs > 0 && mtime.secs <= MAX_DATE_SECS ? new Date(mtime.secs * 1000) : undefined

/** A range must not fail, nor from further on even wait, for bytes outside it. Without them the type is left unsaid. */
async function sniff(
  target: Target,
  { content }: StoredFile,
  ranges: Range[] | undefined,
): Promise<string | undefined> {
  const opening = ranges === undefined ? content.size : ranges.find(({ start }) => start === 0)?.end
  try {
    const dag = opening === undefined ? target.localDag : target.dag
    return await sniffMediaType(Buffer.concat(await readRange(dag, content, 0, SNIFF_BYTES)))
  } catch (error) {
    if (opening !== undefined && opening >= Math.min(SNIFF_BYTES, content.size)) throw error
    return undefined
  }
}

/** Browsers take text without one for a legacy encoding. HTML and XML can state their own, which a header would overrule. */
const withCharset = (type: string | undefined): string | undefined =>
  type !== undefined && /^text\/(?!html$|xml$)/.test(type) ? `${type}; charset=utf-8` : type
