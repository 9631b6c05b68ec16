import { dirname, join, resolve } from 'node:path'
import { type Document, readDocument } from './document.js'
import { expandHome, networkSettings } from './network.js'
import {
  type Endpoint,
  type GatewaySettings,
  type NameSettings,
  type Overrides,
  PROFILES,
  type Profile,
  type Schema,
  type Settings,
} from './settings.js'
import { invalid, Values } from './values.js'

const HOUR_MS = 3600_000

export const configPath = (repoDir: string, overrides: Overrides): string => overrides.config ?? join(repoDir, 'config')

export const readConfig = (repoDir: string, overrides: Overrides): Document =>
  readDocument(configPath(repoDir, overrides), { optional: overrides.config === undefined })

/** Reads `--config`, or else the repo's own file if it has one. Writes nothing and contacts nobody. */
export function loadSettings(repoDir: string, overrides: Overrides): Settings {
  return settingsOf(readConfig(repoDir, overrides), overrides, dirname(resolve(configPath(repoDir, overrides))))
}

/** `configDir` is where the document's file lies. */
export function settingsOf(document: Document, overrides: Overrides, configDir?: string): Settings {
  const values = new Values(document)
  // The root directory of macOS is read-only.
  const top = process.platform === 'darwin' ? '~/' : '/'
  return {
    schema: overrides.attribs ?? schemaOf(values),
    profile: overrides.profile === undefined ? profileOf(values) : PROFILES[overrides.profile],
    mounts: {
      ipfs: expandHome(values.get('Mounts.IPFS') ?? `${top}ipfs`),
      ipns: expandHome(values.get('Mounts.IPNS') ?? `${top}ipns`),
      mfs: expandHome(values.get('Mounts.MFS') ?? `${top}mfs`),
      allowOther: values.get('Mounts.FuseAllowOther') ?? false,
    },
    datastore: {
      storageMax: values.get('Datastore.StorageMax') ?? 10e9,
      gcWatermark: values.get('Datastore.StorageGCWatermark') || 90,
      gcPeriodMs: values.get('Datastore.GCPeriod') ?? HOUR_MS,
      hashOnRead: values.get('Datastore.HashOnRead') ?? true,
      historyKeepMs: values.get('History.Keep') ?? 0,
    },
    network: networkSettings(values, overrides, configDir),
    names: nameSettings(values),
    gateway: gatewaySettings(values),
  }
}

function schemaOf(values: Values): Schema | undefined {
  const storesNothing = values.get('Mounts.StoreMode') === false && values.get('Mounts.StoreMtime') === false
  return values.get('Mounts.Attribs') ?? (storesNothing ? 'minimal' : undefined)
}

function profileOf(values: Values): Profile {
  // Each of these has one value that we can write, and reading it refuses the others.
  values.get('Import.HashFunction')
  values.get('Import.UnixFSDAGLayout')
  values.get('Import.UnixFSDirectoryMaxLinks')
  values.get('Import.UnixFSPBNodeFieldOrder')
  const base = PROFILES[values.get('Import.CidVersion') === 0 ? 'unixfs-v0-2015' : 'unixfs-v1-2025']
  return {
    cidVersion: base.cidVersion,
    rawLeaves: values.get('Import.UnixFSRawLeaves') ?? base.rawLeaves,
    chunkSize: values.get('Import.UnixFSChunker') ?? base.chunkSize,
    maxLinks: values.get('Import.UnixFSFileMaxLinks') ?? base.maxLinks,
    shardThreshold:
      values.get('Import.UnixFSHAMTDirectorySizeThreshold') ??
      values.get('Internal.UnixFSShardingSizeThreshold') ??
      base.shardThreshold,
    shardEstimate: values.get('Import.UnixFSHAMTDirectorySizeEstimation') ?? base.shardEstimate,
    shardFanout: values.get('Import.UnixFSHAMTDirectoryMaxFanout') ?? base.shardFanout,
  }
}

function nameSettings(values: Values): NameSettings {
  const recordLifetimeMs = values.get('Ipns.RecordLifetime') ?? 48 * HOUR_MS
  const republishPeriodMs = values.get('Ipns.RepublishPeriod') ?? Math.min(4 * HOUR_MS, recordLifetimeMs / 2)
  if (republishPeriodMs > recordLifetimeMs) {
    throw invalid(['Ipns.RepublishPeriod'], 'no longer than Ipns.RecordLifetime, or records would lapse', undefined)
  }
  const dnsResolvers = new Map<string, Endpoint>()
  for (const [domain, resolver] of Object.entries(values.get('DNS.Resolvers') ?? {})) {
    if (resolver !== 'auto') dnsResolvers.set(domain.toLowerCase().replace(/\.?$/, '.'), resolver)
  }
  return {
    republishPeriodMs,
    recordLifetimeMs,
    recordTtlMs: values.get('Ipns.RecordTTL') ?? 60_000,
    cacheSize: values.get('Ipns.ResolveCacheSize') || 128,
    maxCacheTtlMs: values.get('Ipns.MaxCacheTTL') ?? Number.POSITIVE_INFINITY,
    dnsResolvers,
    dnsMaxCacheTtlMs: values.get('DNS.MaxCacheTTL') ?? Number.POSITIVE_INFINITY,
  }
}

function gatewaySettings(values: Values): GatewaySettings {
  const { host, port } = values.get('Addresses.Gateway')?.find(Boolean) ?? { host: '127.0.0.1', port: 8080 }
  return {
    listen: { host, port },
    noFetch: values.get('Gateway.NoFetch') ?? false,
    noDnsLink: values.get('Gateway.NoDNSLink') ?? false,
    httpHeaders: values.get('Gateway.HTTPHeaders') ?? {},
    rootRedirect: values.get('Gateway.RootRedirect') ?? '',
    fastDirIndexThreshold: values.get('Gateway.FastDirIndexThreshold'),
  }
}
