import { CidfsError } from '../errors.js'
import { hideCredentials } from './address.js'
import { checkConfig } from './check.js'
import { type Document, fieldFor, isSection, valueAt } from './document.js'
import { isSecretField, sortPath, suggestKey } from './keys.js'
import { PROFILES, type Profile } from './settings.js'
import { convert } from './values.js'

/** The names within these may hold dots. */
const FLAT_MAPS = /^(DNS\.Resolvers|Gateway\.HTTPHeaders)\.(.+)$/i

/** Splits a dotted key, and refuses one that neither we nor Kubo know. */
function pathOf(key: string): string[] {
  const [, section = key, entry] = FLAT_MAPS.exec(key) ?? []
  const path = [...section.split('.'), ...(entry === undefined ? [] : [entry])]
  for (let length = 1; length <= path.length; length++) {
    const { kind } = sortPath(path.slice(0, length))
    if (kind === 'kubo' || (kind === 'honoured' && entry !== undefined)) break
    if (kind !== 'unknown') continue
    const suggestion = suggestKey(path.slice(0, length))
    const hint = suggestion === undefined ? '' : `; did you mean ${[suggestion, ...path.slice(length)].join('.')}?`
    throw new CidfsError('EINVAL', `${JSON.stringify(key)} is not a config key${hint}`)
  }
  if (path.includes('__proto__')) throw new CidfsError('EINVAL', `${JSON.stringify(key)} is not a config key`)
  return path
}

/** A copy that is fit to print. */
export function withoutSecrets(value: unknown, field = ''): unknown {
  if (Array.isArray(value)) return value.map((item) => withoutSecrets(item, field))
  if (isSection(value)) {
    return Object.fromEntries(Object.entries(value).map(([name, child]) => [name, withoutSecrets(child, name)]))
  }
  if (isSecretField(field) && value !== null && value !== '') return '<hidden>'
  return typeof value === 'string' ? hideCredentials(value) : value
}

/** The value in the file, with secrets hidden. Null if the key is not set. */
export function getKey(document: Document, key: string): unknown {
  const path = pathOf(key)
  return withoutSecrets(valueAt(document, path) ?? null, path.at(-1))
}

/** Returns a changed copy. `text` is read as JSON where the key takes that, and otherwise as a string. */
export function setKey(document: Document, key: string, text: string): Document {
  const path = pathOf(key)
  const sort = sortPath(path)
  let value: unknown = text
  try {
    value = JSON.parse(text)
    if (sort.kind === 'honoured' && typeof value !== 'object') convert(sort.key, path, value)
  } catch {
    value = value !== text && fits(path, text) ? text : value
  }
  const changed = withValue(document, path, value)
  // A fault that was there before must not stand in the way of mending another.
  const before = new Set(checkConfig(document).errors)
  const fault = checkConfig(changed).errors.find((error) => !before.has(error) || error.startsWith(`${key} `))
  if (fault !== undefined) throw new CidfsError('EINVAL', fault)
  return changed
}

const fits = (path: string[], text: string): boolean =>
  !checkConfig(withValue({}, path, text)).errors.some((error) => error.startsWith(`${path.join('.')} `))

function withValue(section: Document, [name = '', ...rest]: readonly string[], value: unknown): Document {
  const field = fieldFor(section, name) ?? name
  const child = valueAt(section, [field])
  return { ...section, [field]: rest.length === 0 ? value : withValue(isSection(child) ? child : {}, rest, value) }
}

const importKeys = (profile: Profile): Document => ({
  'Import.CidVersion': profile.cidVersion,
  'Import.UnixFSRawLeaves': profile.rawLeaves,
  'Import.UnixFSChunker': `size-${profile.chunkSize}`,
  'Import.HashFunction': 'sha2-256',
  'Import.UnixFSFileMaxLinks': profile.maxLinks,
  'Import.UnixFSDirectoryMaxLinks': 0,
  'Import.UnixFSHAMTDirectoryMaxFanout': profile.shardFanout,
  'Import.UnixFSHAMTDirectorySizeThreshold': `${profile.shardThreshold / 1024}KiB`,
  'Import.UnixFSHAMTDirectorySizeEstimation': profile.shardEstimate,
  'Import.UnixFSDAGLayout': 'balanced',
  'Import.UnixFSPBNodeFieldOrder': 'links-first',
})

/** The ranges that are not on the internet. A hosting company may take traffic to them for a scan. */
const NOT_ROUTED = [
  ...'10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 192.0.2.0/24'.split(' '),
  ...'192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 240.0.0.0/4'.split(' '),
  ...'::/3 2001:2::/48 2001:db8::/32 fc00::/7 fe80::/10'.split(' '),
].map((range) => `/${range.includes(':') ? 'ip6' : 'ip4'}/${range.replace('/', '/ipcidr/')}`)

/** A profile adds to these lists, where it replaces any other value. */
const GROWING = ['Addresses.NoAnnounce', 'Swarm.AddrFilters']

export const CONFIG_PROFILES = {
  'unixfs-v1-2025': importKeys(PROFILES['unixfs-v1-2025']),
  'unixfs-v0-2015': importKeys(PROFILES['unixfs-v0-2015']),
  test: {
    'Addresses.API': [],
    'Addresses.Gateway': '/ip4/127.0.0.1/tcp/0',
    'Addresses.Swarm': ['/ip4/127.0.0.1/tcp/0'],
    'AutoConf.Enabled': false,
    Bootstrap: [],
    'Discovery.MDNS.Enabled': false,
    'DNS.Resolvers': {},
    'Ipns.DelegatedPublishers': [],
    'Remotes.Gateways': [],
    'Routing.DelegatedRouters': [],
    'Routing.LoopbackAddressesOnLanDHT': true,
  },
  server: { 'Addresses.NoAnnounce': NOT_ROUTED, 'Discovery.MDNS.Enabled': false, 'Swarm.AddrFilters': NOT_ROUTED },
  lowpower: {
    'Routing.Type': 'autoclient',
    'Swarm.ConnMgr.Type': 'basic',
    'Swarm.ConnMgr.LowWater': 20,
    'Swarm.ConnMgr.HighWater': 40,
    'Swarm.ConnMgr.GracePeriod': '1m',
  },
} satisfies Record<string, Document>

export function applyProfile(document: Document, name: keyof typeof CONFIG_PROFILES): Document {
  let changed = document
  for (const [key, value] of Object.entries(CONFIG_PROFILES[name])) {
    const path = key.split('.')
    const grown = GROWING.includes(key) ? [...new Set([valueAt(document, path) ?? [], value].flat())] : undefined
    changed = withValue(changed, path, grown ?? value)
  }
  return changed
}
