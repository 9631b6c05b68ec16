// Which content a URL stands for: by its path, by a subdomain of localhost, or by a host that has a DNSLink.
import { base32 } from 'multiformats/bases/base32'
import { base36 } from 'multiformats/bases/base36'
import { type Cid, multihashOf, toCID, tryParseCid } from '../ipld/cid.js'
import { keyNameOf, parseDomain, parseKeyName } from '../names/name.js'
import { type Name, nameFromText, nameToText, quoteName } from '../unixfs/name.js'
import { isTrustless } from './format.js'
import { HttpError } from './http-error.js'
import { type Reply, redirect } from './reply.js'
import type { Request } from './request.js'
import { decodePath, encodeName, encodePath, percentEscape } from './url-path.js'

const SUBDOMAIN = /^(.+)\.(ipfs|ipns)\.localhost$/
const MAX_LABEL = 63

type Namespace = 'ipfs' | 'ipns'

export interface Address {
  readonly namespace: Namespace
  /** A CID as the client spelt it, the name of a key, or a domain. Safe in a URL. */
  readonly root: string
  readonly names: readonly Name[]
  /** Under `path`, every root shares one web origin. Under the others each has its own. */
  readonly style: 'path' | 'subdomain' | 'dnslink'
}

/** `/ipfs/CID/…`, whatever the style. */
export const contentPathOf = ({ namespace, root, names }: Address): string =>
  `/${namespace}/${root}${encodePath(names)}`

/** The path of its URL, without a final slash. */
export const urlPathOf = (address: Address): string =>
  address.style === 'path' ? contentPathOf(address) : encodePath(address.names)

/** Undefined if the host is not a subdomain. */
export function subdomainAddress(request: Request): Address | Reply | undefined {
  const [, label, namespace] = (SUBDOMAIN.exec(request.hostname) ?? []) as [string?, string?, Namespace?]
  if (label === undefined || namespace === undefined) return undefined
  const isInlined = namespace === 'ipns' && !label.includes('.') && label.includes('-')
  const root = parseRoot(namespace, isInlined ? label.replace(/--?/g, (dashes) => (dashes === '-' ? '.' : '-')) : label)
  const address: Address = { namespace, root, names: decodePath(request.path), style: 'subdomain' }
  const isCanonical = root.includes('.') || labelOf(address) === label
  return isCanonical ? address : toSubdomain(request, address)
}

export function pathAddress(request: Request): Address | Reply {
  const [namespace, text, ...names] = decodePath(request.path, 2)
  if (namespace !== 'ipfs' && namespace !== 'ipns')
    throw new HttpError(404, 'this gateway serves /ipfs/CID and /ipns/NAME')
  if (text === undefined) return fromUri(request.query.get('uri'), namespace)
  const address: Address = { namespace, root: parseRoot(namespace, text), names, style: 'path' }
  // Programs that fetch blocks need no origin, and many cannot resolve subdomains of localhost.
  if (isTrustless(request.format)) return address
  if (request.hostname === 'localhost') return toSubdomain(request, address)
  const slash = request.path.endsWith('/') ? '/' : ''
  if (namespace === 'ipns' && address.root !== text) return redirect(302, urlPathOf(address) + slash + request.search)
  if (request.headers['service-worker'] === 'script' && names.length === 0 && !slash) {
    throw new HttpError(400, `a service worker here would control all of /${namespace}/`)
  }
  return address
}

/** The labels of local keys are private, so only what anyone could resolve is a name here. */
function parseRoot(namespace: Namespace, text: Name): string {
  const cid = tryParseCid(text)
  if (namespace === 'ipfs' && cid !== undefined) return encodeName(text) === text ? text : toCID(cid).toString()
  // Tools that turn a peer ID into a CIDv1 often give it the wrong codec.
  const key = parseKeyName(text) ?? (cid && parseKeyName(keyNameOf(multihashOf(cid))))
  const name = namespace === 'ipns' ? (key ?? parseDomain(nameToText(text))) : undefined
  if (name !== undefined) return name
  const expected = namespace === 'ipfs' ? 'a CID' : 'the name of a key or a domain'
  throw new HttpError(400, `invalid path ${quoteName(`/${namespace}/${text}`)}: that is not ${expected}`)
}

function labelOf({ namespace, root }: Address): string {
  if (namespace === 'ipns') {
    const inlined = root.replaceAll('-', '--').replaceAll('.', '-')
    return inlined.length <= MAX_LABEL ? inlined : root
  }
  const cid = toCID(tryParseCid(root) as Cid).toV1()
  const label = [cid.toString(base32), cid.toString(base36)].find(({ length }) => length <= MAX_LABEL)
  if (label !== undefined) return label
  throw new HttpError(
    400,
    `CID incompatible with DNS label length limit of ${MAX_LABEL}; use this gateway's IP address`,
  )
}

function toSubdomain({ scheme, port, path, search }: Request, address: Address): Reply {
  const host = `${labelOf(address)}.${address.namespace}.localhost${port}`
  const slash = address.names.length === 0 || path.endsWith('/') ? '/' : ''
  return redirect(301, `${scheme}://${host}${encodePath(address.names)}${slash}${search}`)
}

/** Browsers hand over ipfs:// and ipns:// links as `?uri=`. */
function fromUri(uri: string | null, namespace: Namespace): Reply {
  const [, scheme, rest] = /^(ip[fn]s):\/\/([^/].*)$/i.exec(uri ?? '') ?? []
  if (scheme === undefined || rest === undefined) {
    throw new HttpError(400, `/${namespace}/ must be followed by ${namespace === 'ipfs' ? 'a CID' : 'a name'}`)
  }
  return redirect(301, `/${scheme.toLowerCase()}/${nameFromText(rest).replace(/[^!-~]/g, percentEscape)}`)
}
