// From a request to its reply: finds the address, resolves its name, and hands over to the content.
import type { GatewaySettings } from '../config/settings.js'
import { type Cid, parseCid } from '../ipld/cid.js'
import { parseDomain } from '../names/name.js'
import { nameFromText } from '../unixfs/name.js'
import { type Address, pathAddress, subdomainAddress, urlPathOf } from './address.js'
import { recordReply } from './blocks.js'
import { type ContentOptions, contentReply } from './content.js'
import { isTrustless } from './format.js'
import { HttpError } from './http-error.js'
import { type Reply, redirect } from './reply.js'
import type { Request } from './request.js'
import { type MissingBlock, type Sources, UnfetchedBlock } from './sources.js'
import type { Target } from './target.js'
import { decodePath } from './url-path.js'

export interface Context extends ContentOptions {
  readonly settings: GatewaySettings
  readonly sources: Sources
  /** Aborts when the request is over, for whatever reason. */
  readonly signal: AbortSignal
  /** Keeps a tree from collection until then. */
  hold(cid: Cid): void
}

export async function route(request: Request, context: Context): Promise<Reply> {
  const { settings, sources, signal } = context
  let address = subdomainAddress(request) ?? (await dnsLinkAddress(request, context))
  if (address === undefined && request.path === '/' && settings.rootRedirect)
    return redirect(302, settings.rootRedirect)
  address ??= pathAddress(request)
  if ('status' in address) return address

  const reply = await (request.format === 'ipns-record'
    ? recordReply(request, address, sources, signal)
    : replyFor(request, address, context))
  // Some caches ignore Vary, and this tells them where the same bytes are without it.
  const isNegotiated = isTrustless(request.format) && !request.query.has('format') && reply.status < 300
  const location = `${urlPathOf(address) || '/'}${request.search ? `${request.search}&` : '?'}format=${request.format}`
  return {
    ...reply,
    headers: { ...reply.headers, Vary: 'Accept', 'Content-Location': isNegotiated ? location : undefined },
  }
}

/** A host with a DNSLink is that site and nothing else, so that no other content runs in its origin. */
async function dnsLinkAddress(request: Request, { settings, sources, signal }: Context): Promise<Address | undefined> {
  const domain = settings.noDnsLink ? undefined : parseDomain(request.hostname)
  const isContentPath = /^\/ip[fn]s\//.test(request.path)
  if (domain === undefined || (isContentPath && isTrustless(request.format))) return undefined
  try {
    await sources.resolve(domain, signal)
  } catch (error) {
    // A gateway that is reached by name must not need the DNS in order to serve CIDs.
    if (isContentPath || (error instanceof HttpError && error.status === 404)) return undefined
    throw error
  }
  return { namespace: 'ipns', root: domain, names: decodePath(request.path), style: 'dnslink' }
}

async function replyFor(request: Request, address: Address, context: Context): Promise<Reply> {
  const { sources, signal } = context
  const resolution = address.namespace === 'ipns' ? await sources.resolve(address.root, signal) : undefined
  const [cid = address.root, ...prefix] = resolution?.path.split('/').slice(2) ?? []
  const localDag = sources.localDag.withSignal(signal)
  const target: Target = {
    request,
    address,
    dag: onlyIfCached(request) ? localDag : sources.dag.withSignal(signal),
    localDag,
    root: parseCid(cid),
    prefix: prefix.map(nameFromText),
    ttlMs: resolution?.ttlMs,
  }
  // One block is read in one step.
  if (request.format !== 'raw') context.hold(target.root)
  return contentReply(target, context)
}

const onlyIfCached = ({ headers }: Request): boolean => /\bonly-if-cached\b/i.test(headers['cache-control'] ?? '')

/** What a missing block means depends on the request. It may show only when the body is first read. */
export function failureFor(request: Request, error: MissingBlock): HttpError {
  if (onlyIfCached(request)) return new HttpError(412, 'this is not in the cache')
  // The trustless specification asks for 404. On a 504, Kubo backs off from the whole host.
  return isTrustless(request.format) && error instanceof UnfetchedBlock ? new HttpError(404, error.message) : error
}
