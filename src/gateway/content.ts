// From a path below a root to the reply for what it leads to.

import type { GatewaySettings } from '../config/settings.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import { findEntry } from '../unixfs/directory.js'
import { readWhole } from '../unixfs/file-reader.js'
import type { Name } from '../unixfs/name.js'
import { isDirectory, loadNode, type StoredDirectory } from '../unixfs/node.js'
import { contentPathOf, urlPathOf } from './address.js'
import { codecReply, isJsonOrCbor, notAcceptable, rawReply } from './blocks.js'
import { carReply } from './car.js'
import { fileReply, symlinkReply } from './file.js'
import { isTrustless } from './format.js'
import { HttpError } from './http-error.js'
import { listingReply } from './listing.js'
import {
  applyRules,
  badRedirects,
  isRedirection,
  MAX_REDIRECTS_BYTES,
  parseRules,
  withQuery,
} from './redirects-file.js'
import { type Reply, redirect } from './reply.js'
import { NoSuchPath, type Resolved, resolve } from './resolve.js'
import { type TarWriter, tarReply } from './tar.js'
import type { Target } from './target.js'
import { decodePath } from './url-path.js'

const INDEX = 'index.html'
/** Clients and proxies refuse heads of a few KiB, so a very deep path goes without its list of roots. */
const MAX_ROOTS = 48

export interface ContentOptions {
  readonly settings: Pick<GatewaySettings, 'fastDirIndexThreshold'>
  readonly writeTar: TarWriter
}

export async function contentReply(target: Target, options: ContentOptions): Promise<Reply> {
  const { request, address, prefix } = target
  let resolved: Resolved
  try {
    resolved = await resolveBelow(target, address.names)
  } catch (error) {
    // Rules assume that the site has its origin to itself.
    const mayHaveRules = error instanceof NoSuchPath && address.style !== 'path' && !isTrustless(request.format)
    const reply = mayHaveRules ? await ruleReply(target) : undefined
    if (reply === undefined) throw error
    return reply
  }
  const reply = await formatReply(target, resolved, options)
  const roots = resolved.trail.slice(prefix.length)
  const provenance = {
    'X-Ipfs-Path': contentPathOf(address) + (request.path.endsWith('/') ? '/' : ''),
    'X-Ipfs-Roots': roots.length <= MAX_ROOTS ? roots.map(formatCid).join(',') : undefined,
  }
  return { ...reply, headers: { ...reply.headers, ...provenance } }
}

const resolveBelow = ({ dag, root, prefix }: Target, names: readonly Name[]): Promise<Resolved> =>
  resolve(dag, root, [...prefix, ...names])

async function formatReply(target: Target, { cid, isInside }: Resolved, options: ContentOptions): Promise<Reply> {
  const { request, address, dag } = target
  const { format } = request
  if (format === 'car') return carReply(target, cid)
  if (isInside) throw new HttpError(501, `the path ends inside the document ${formatCid(cid)}; ask for all of it`)
  if (format === 'raw') return rawReply(target, cid)
  if (isJsonOrCbor(cid)) return codecReply(target, cid)

  const node = await loadNode(dag, cid)
  if (format === 'tar') return tarReply(target, cid, options.writeTar)
  // Many HTTP libraries put application/json into every request's Accept.
  const isJsonWelcome = format === 'json' && (node.type === 'file' || !request.query.has('format'))
  if (format !== undefined && !isJsonWelcome) throw notAcceptable(cid, format)
  if (node.type === 'symlink') return symlinkReply(target, node)
  if (node.type === 'file') return fileReply(target, node, address.names.at(-1) ?? target.prefix.at(-1), cid)
  if (!request.path.endsWith('/')) return redirect(301, `${urlPathOf(address)}/${request.search}`)
  return (await indexReply(target, node)) ?? listingReply(target, node, options.settings.fastDirIndexThreshold)
}

async function indexReply(target: Target, directory: StoredDirectory): Promise<Reply | undefined> {
  const entry = await findEntry(target.dag, directory, INDEX)
  const index = entry && (await loadNode(target.dag, entry.cid))
  return index?.type === 'file' ? fileReply(target, index, INDEX, directory.cid) : undefined
}

/** What the site's `_redirects` file says of a path that does not exist, if anything. */
async function ruleReply(target: Target): Promise<Reply | undefined> {
  const { request, dag } = target
  const cid: Cid | undefined = await resolveBelow(target, ['_redirects']).then(
    (found) => found.cid,
    (error) => (error instanceof NoSuchPath ? undefined : Promise.reject(error)),
  )
  const file = cid && (await loadNode(dag, cid))
  if (file?.type !== 'file') return undefined
  if (file.content.size > MAX_REDIRECTS_BYTES) throw badRedirects('redirects file size cannot exceed 64 KiB')
  const rule = applyRules(parseRules(await readWhole(dag, file.content)), target.address.names)
  if (rule === undefined) return undefined
  if (isRedirection(rule.status)) return redirect(rule.status, withQuery(rule.to, request.query))

  const names = decodePath(rule.to.replace(/[?#].*/, ''))
  const node = await loadNode(dag, (await resolveBelow(target, names)).cid)
  // Conditions and ranges apply only to success.
  const page = rule.status === 200 ? target : { ...target, request: { ...request, headers: {} } }
  let reply: Reply | undefined
  if (isDirectory(node)) reply = await indexReply(page, node)
  else if (node.type === 'file') reply = await fileReply(page, node, names.at(-1), node.cid)
  return reply && rule.status !== 200 ? { ...reply, status: rule.status } : reply
}
