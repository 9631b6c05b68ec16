import { domainToASCII } from 'node:url'
import { base36 } from 'multiformats/bases/base36'
import { base58btc } from 'multiformats/bases/base58'
import { CidfsError } from '../errors.js'
import { codecOf, formatCid, IDENTITY, multihashOf, SHA2_256, splitMultihash, tryParseCid } from '../ipld/cid.js'
import { printable } from '../remote/failure.js'

const LIBP2P_KEY = 0x72
const KEY_PREFIX = '\x01\x72'
/** A longer public key is named by its hash. */
const MAX_INLINE_KEY_BYTES = 42
const MAX_DOMAIN_LENGTH = 253 - '_dnslink.'.length
/** The longest target that a symlink can have, less room for the way from ipns/ to ipfs/. */
const MAX_PATH_BYTES = 3584

/** The name of a key, in base 36 as Kubo shows it. Every spelling of one key gives the same string. */
export type KeyName = string & { readonly brand: 'KeyName' }

export const keyNameOf = (multihash: string): KeyName =>
  base36.encode(Buffer.from(KEY_PREFIX + multihash, 'latin1')) as KeyName

export const multihashOfName = (name: KeyName): Uint8Array => base36.decode(name).subarray(KEY_PREFIX.length)

/** Reads a peer ID, or a CID of a key in any base. */
export function parseKeyName(text: string): KeyName | undefined {
  const cid = tryParseCid(/^(1|Qm)[a-z\d]{30,70}$/i.test(text) ? cidOfPeerId(text) : text)
  if (cid === undefined || codecOf(cid) !== LIBP2P_KEY) return undefined
  const { code, digest } = splitMultihash(multihashOf(cid))
  const isInline = code === IDENTITY && digest.length >= 36 && digest.length <= MAX_INLINE_KEY_BYTES
  return isInline || (code === SHA2_256 && digest.length === 32) ? keyNameOf(multihashOf(cid)) : undefined
}

function cidOfPeerId(text: string): string {
  try {
    return keyNameOf(Buffer.from(base58btc.baseDecode(text)).toString('latin1'))
  } catch {
    return ''
  }
}

/** Endings of the files that shells, editors and file managers look for in every directory. None is a top-level domain. */
const FILE_ENDINGS = new Set(
  `backupdb bak bazel cfg cjs conf cpp css db dll exe gif git go gradle htm html ico inf ini jpeg jpg js json jsonc lnk
  lock log mjs mod nix plist png svg swp tmp toml ts txt xml yaml yml`.split(/\s+/),
)
const FILE_NAMES = /^(readme\.md|go\.work|setup\.py|conftest\.py|__\w+__\.py)$/

/** A domain in its lower-case ASCII form. Undefined for what cannot be one, such as `.git`, `HEAD` or `desktop.ini`. */
export function parseDomain(text: string): string | undefined {
  if (text.length > 1024 || /[^\w.\-\u0080-\u{10ffff}]/u.test(text)) return undefined
  const domain = domainToASCII(text).replace(/\.$/, '')
  const top = /^(?:[\w][\w-]{0,62}\.)+([a-z][a-z\d-]{1,62})$/.exec(domain)?.[1]
  const isProbe = top === undefined || FILE_ENDINGS.has(top) || FILE_NAMES.test(domain)
  return isProbe || domain.length > MAX_DOMAIN_LENGTH ? undefined : domain
}

/** What a record or a DNSLink points to. */
export interface Pointer {
  readonly namespace: 'ipfs' | 'ipns'
  /** A CID or a name. */
  readonly root: string
  readonly below: readonly string[]
}

/** A stranger wrote the value and it becomes a symlink, so one that could lead out of its tree is refused. */
export function parsePointer(value: string): Pointer | undefined {
  const [start, namespace, text = '', ...rest] = value.split('/')
  const below = rest.filter((part) => part !== '' && part !== '.')
  if (start !== '' || below.includes('..') || value.includes('\0')) return undefined
  if (namespace === 'ipns') {
    const root = parseKeyName(text) ?? parseDomain(text)
    return root === undefined ? undefined : { namespace, root, below }
  }
  const cid = namespace === 'ipfs' || namespace === 'ipld' ? tryParseCid(text) : undefined
  return cid && { namespace: 'ipfs', root: formatCid(cid), below }
}

export function requirePointer(name: string, value: string): Pointer {
  const pointer = parsePointer(value)
  if (pointer !== undefined) return pointer
  throw new CidfsError('EIO', `${name} points to ${JSON.stringify(printable(value))}, which is not an IPFS path`)
}

export function formatPointer({ namespace, root, below }: Pointer): string {
  const path = ['', namespace, root, ...below].join('/')
  if (Buffer.byteLength(path) <= MAX_PATH_BYTES) return path
  throw new CidfsError('ENAMETOOLONG', `a name leads to a path of over ${MAX_PATH_BYTES} bytes`)
}
