import { authorizationFor } from './address.js'
import { SCHEMAS } from './settings.js'
import * as t from './types.js'

/** Kubo's limit: a 2 MiB block, less room for the node around a chunk. */
const MAX_CHUNK_BYTES = 2 * 1024 * 1024 - 256
/** The links of a file's node take up to 64 bytes each, and must fit in a block. */
const MAX_FILE_LINKS = 32_000
const MAX_SHARD_THRESHOLD = 2 * 1024 * 1024
const ONLY = ', the only kind that cidfs writes'

const chunker = t.parsed(`"size-N" with N from 1 to ${MAX_CHUNK_BYTES}${ONLY}`, (value) => {
  const bytes = Number(/^size-(\d+)$/.exec(value)?.[1])
  return bytes >= 1 && bytes <= MAX_CHUNK_BYTES ? bytes : undefined
})
const shardThreshold = t.sizeWithin(1, MAX_SHARD_THRESHOLD)
const secret = t.parsed('"TOKEN", "bearer:TOKEN" or "basic:USER:PASSWORD"', authorizationFor)

/** Every key that cidfs acts on. `*` stands for a name of the user's choice. */
export const HONOURED = {
  'Addresses.API': t.list(t.endpoint),
  'Addresses.Gateway': t.list(t.listenAddress),
  'Addresses.Swarm': t.list(t.multiaddr),
  'Addresses.Announce': t.list(t.multiaddr),
  'Addresses.AppendAnnounce': t.list(t.multiaddr),
  'Addresses.NoAnnounce': t.list(t.multiaddr),
  'API.Authorizations.*.AuthSecret': secret,
  'API.Authorizations.*.AllowedPaths': t.list(t.text),
  'AutoConf.Enabled': t.flag,
  Bootstrap: t.list(t.peerAddressOrAuto),
  'Datastore.StorageMax': t.size,
  'Datastore.StorageGCWatermark': t.integer(0, 100),
  'Datastore.GCPeriod': t.duration,
  'Datastore.HashOnRead': t.flag,
  'Discovery.MDNS.Enabled': t.flag,
  'DNS.Resolvers': t.map(t.endpointOrAuto),
  'DNS.MaxCacheTTL': t.duration,
  'Gateway.NoFetch': t.flag,
  'Gateway.NoDNSLink': t.flag,
  'Gateway.HTTPHeaders': t.headers,
  'Gateway.RootRedirect': t.parsed('a path or a URL', (value) => (/^[\x21-\x7e]+$/.test(value) ? value : undefined)),
  'Gateway.FastDirIndexThreshold': t.integer(0),
  'History.Keep': t.duration,
  'Import.CidVersion': t.oneOf([0, 1]),
  'Import.UnixFSRawLeaves': t.flag,
  'Import.UnixFSChunker': chunker,
  'Import.HashFunction': t.oneOf(['sha2-256'], ONLY),
  'Import.UnixFSFileMaxLinks': t.integer(2, MAX_FILE_LINKS),
  'Import.UnixFSDirectoryMaxLinks': t.oneOf([0], ', since cidfs shards a directory by its size alone'),
  'Import.UnixFSHAMTDirectoryMaxFanout': t.oneOf([8, 16, 32, 64, 128, 256, 512, 1024]),
  'Import.UnixFSHAMTDirectorySizeThreshold': shardThreshold,
  'Import.UnixFSHAMTDirectorySizeEstimation': t.oneOf(['links', 'block']),
  'Import.UnixFSDAGLayout': t.oneOf(['balanced'], ONLY),
  'Import.UnixFSPBNodeFieldOrder': t.oneOf(['links-first'], ONLY),
  'Internal.UnixFSShardingSizeThreshold': shardThreshold,
  'Ipns.RepublishPeriod': t.positiveDuration,
  'Ipns.RecordLifetime': t.positiveDuration,
  'Ipns.RecordTTL': t.duration,
  'Ipns.ResolveCacheSize': t.integer(0),
  'Ipns.MaxCacheTTL': t.duration,
  'Ipns.DelegatedPublishers': t.list(t.endpointOrAuto),
  'Mounts.IPFS': t.text,
  'Mounts.IPNS': t.text,
  'Mounts.MFS': t.text,
  'Mounts.FuseAllowOther': t.flag,
  'Mounts.Attribs': t.oneOf(SCHEMAS),
  'Mounts.StoreMode': t.flag,
  'Mounts.StoreMtime': t.flag,
  'Peering.Peers': t.list(t.peering),
  'Pinning.RemoteServices.*.API.Endpoint': t.endpoint,
  'Pinning.RemoteServices.*.API.Key': t.parsed('a token', (value) => authorizationFor(`bearer:${value}`)),
  'Pinning.RemoteServices.*.Policies.MFS.Enable': t.flag,
  'Pinning.RemoteServices.*.Policies.MFS.PinName': t.text,
  'Pinning.RemoteServices.*.Policies.MFS.RepinInterval': t.positiveDuration,
  'Provide.Enabled': t.flag,
  'Provide.Strategy': t.text,
  'Provide.DHT.Interval': t.duration,
  'Remotes.Gateways': t.list(t.endpointOrAuto),
  'Remotes.Timeout': t.positiveDuration,
  'Reprovider.Interval': t.duration,
  'Reprovider.Strategy': t.text,
  'Routing.Type': t.oneOf(['auto', 'autoclient', 'dht', 'dhtclient', 'dhtserver', 'delegated', 'custom', 'none']),
  'Routing.DelegatedRouters': t.list(t.endpointOrAuto),
  'Routing.LoopbackAddressesOnLanDHT': t.flag,
  'Routing.Routers.*.Type': t.text,
  'Routing.Routers.*.Parameters.Endpoint': t.endpoint,
  'Routing.Routers.*.Parameters.Routers': t.list(t.routerName),
  'Routing.Methods.*.RouterName': t.text,
  'Swarm.AddrFilters': t.list(t.subnet),
  'Swarm.ConnMgr.Type': t.oneOf(['basic', 'none']),
  'Swarm.ConnMgr.LowWater': t.integer(0),
  'Swarm.ConnMgr.HighWater': t.integer(0),
  'Swarm.ConnMgr.GracePeriod': t.duration,
  'Swarm.RelayClient.Enabled': t.flag,
  'Swarm.RelayClient.StaticRelays': t.list(t.peerAddress),
} as const

export type Key = keyof typeof HONOURED

/** A field whose value is never shown. It goes by name, so that a misplaced secret or a plugin's is hidden too. */
export const isSecretField = (name: string): boolean => /key$|secret|token|password|^authorization$/i.test(name)

const within = (section: string, names: string): string[] => names.split(' ').map((name) => `${section}.${name}`)

/** Keys of Kubo, past and present, that only Kubo acts on. Whatever lies below one of them is Kubo's too. */
const KUBOS = [
  ...'AutoNAT AutoTLS Bitswap Experimental HTTPRetrieval Identity Migration'.split(' '),
  ...'Plugins Provider Pubsub SupernodeRouting Tour Version'.split(' '),
  ...within('API', 'HTTPHeaders'),
  ...within('AutoConf', 'URL RefreshInterval TLSInsecureSkipVerify'),
  ...within('Datastore', 'BloomFilterSize BlockKeyCacheSize WriteThrough Spec Type Path NoSync Params'),
  ...within('Discovery.MDNS', 'Interval'),
  ...within('Gateway', 'PublicGateways Writable PathPrefixes APICommands DeserializedResponses DisableHTMLErrors'),
  ...within('Gateway', 'AllowCodecConversion DeprecatedXIpfsPath ExposeRoutingAPI RetrievalTimeout'),
  ...within('Gateway', 'MaxRequestDuration MaxRangeRequestFileSize MaxConcurrentRequests DiagnosticServiceURL'),
  ...within('Import', 'BatchMaxNodes BatchMaxSize FastProvideRoot FastProvideDAG FastProvideWait'),
  ...within('Internal', 'Bitswap MFSNoFlushLimit ShutdownTimeout CGNATCheck DeadListenerCheck'),
  ...within('Internal', 'NonPublicAddrPublishing Libp2pForceReachability BackupBootstrapInterval'),
  ...within('Ipns', 'UsePubsub'),
  ...within('Provide', 'BloomFPRate'),
  ...within('Provide.DHT', 'MaxWorkers SweepEnabled DedicatedPeriodicWorkers DedicatedBurstWorkers ResumeEnabled'),
  ...within('Provide.DHT', 'MaxProvideConnsPerWorker KeystoreBatchSize OfflineDelay SendProviderRecordTimeout'),
  ...within('Routing', 'AcceleratedDHTClient IgnoreProviders'),
  ...within('Routing.Routers.*.Parameters', 'Mode AcceleratedDHTClient PublicIPNetwork Timeout'),
  ...within('Routing.Routers.*.Parameters', 'MaxProvideBatchSize MaxProvideConcurrency'),
  ...within('Swarm', 'DisableBandwidthMetrics DisableNatPortMap DisableRelay EnableRelayHop EnableAutoRelay'),
  ...within('Swarm', 'EnableAutoNATService EnableHolePunching RelayService ResourceMgr Transports'),
  ...within('Swarm.ConnMgr', 'SilencePeriod'),
]

/** The sections that the peer shares with Kubo. One that is empty says nothing to the peer. */
export const isKubosWhenEmpty = (key: string): boolean => /^(Discovery|Peering|Provide|Reprovider|Swarm)$/i.test(key)

const PATTERNS = [...Object.keys(HONOURED), ...KUBOS].map((key) => key.split('.'))

/** Whether `path` is the key `pattern`, or a section above it. */
const leadsTo = (path: readonly string[], pattern: readonly string[]): boolean =>
  path.every((name, at) => pattern[at] === '*' || pattern[at]?.toLowerCase() === name.toLowerCase())

export type Sort = { readonly kind: 'honoured'; readonly key: Key } | { readonly kind: 'kubo' | 'section' | 'unknown' }

/** What a path is, given that the path above it is a section. */
export function sortPath(path: readonly string[]): Sort {
  const pattern = PATTERNS.find((candidate) => leadsTo(path, candidate))
  if (pattern === undefined) return { kind: 'unknown' }
  if (pattern.length > path.length) return { kind: 'section' }
  const key = pattern.join('.')
  return key in HONOURED ? { kind: 'honoured', key: key as Key } : { kind: 'kubo' }
}

/** The known key or section that an unknown path most likely stands for: a misspelt name, or one in the wrong place. */
export function suggestKey(path: readonly string[]): string | undefined {
  const parent = path.slice(0, -1)
  const name = (path.at(-1) as string).toLowerCase()
  if (name.length > 100) return undefined
  let best: { key: string; distance: number } | undefined
  for (const pattern of PATTERNS) {
    const sibling = leadsTo(parent, pattern) ? pattern[parent.length] : undefined
    const distance = sibling === undefined ? Number.POSITIVE_INFINITY : editDistance(name, sibling.toLowerCase())
    const isClose =
      distance <= Math.max(2, name.length / 3) || (name.length > 3 && sibling?.toLowerCase().includes(name))
    if (isClose && distance < (best?.distance ?? Number.POSITIVE_INFINITY)) {
      best = { key: [...parent, sibling].join('.'), distance }
    }
  }
  const isElsewhere = (pattern: string[]): boolean =>
    [pattern.at(-1), pattern.join('.')].some((candidate) => candidate?.toLowerCase() === name)
  return best?.key ?? PATTERNS.find(isElsewhere)?.join('.')
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, at) => at)
  for (const [index, letter] of [...a].entries()) {
    const next = [index + 1]
    for (let at = 0; at < b.length; at++) {
      const replace = (row[at] as number) + (letter === b[at] ? 0 : 1)
      next.push(Math.min(replace, (row[at + 1] as number) + 1, (next[at] as number) + 1))
    }
    row = next
  }
  return row[b.length] as number
}
