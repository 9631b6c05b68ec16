export const SCHEMAS = ['minimal', 'common', 'maximal'] as const
export type Schema = (typeof SCHEMAS)[number]

/** Everything that decides the CID of a file's content. */
export interface FileLayout {
  readonly cidVersion: 0 | 1
  readonly rawLeaves: boolean
  readonly chunkSize: number
  readonly maxLinks: number
}

/** Everything that decides the CID of a tree, attributes aside. */
export interface Profile extends FileLayout {
  /** A directory is sharded when its size is above this. */
  readonly shardThreshold: number
  /** How that size is counted: name plus CID bytes, or the encoded flat block. */
  readonly shardEstimate: 'links' | 'block'
  readonly shardFanout: number
}

export const PROFILES = {
  'unixfs-v1-2025': {
    cidVersion: 1,
    rawLeaves: true,
    chunkSize: 1048576,
    maxLinks: 1024,
    shardThreshold: 262144,
    shardEstimate: 'block',
    shardFanout: 256,
  },
  'unixfs-v0-2015': {
    cidVersion: 0,
    rawLeaves: false,
    chunkSize: 262144,
    maxLinks: 174,
    shardThreshold: 262144,
    shardEstimate: 'links',
    shardFanout: 256,
  },
} as const satisfies Record<string, Profile>
export type ProfileName = keyof typeof PROFILES

/** Where HTTP requests go. `url` has no credentials and no final slash, so it is fit for messages. */
export interface Endpoint {
  readonly url: string
  readonly socketPath?: string
  /** The name on its certificate, if that is not the URL's host. */
  readonly serverName?: string
  /** The value of the Authorization header. */
  readonly authorization?: string
}

/** A Kubo, known by its address, its repo or both. The repo says where a running daemon listens. */
export interface KuboLocation {
  readonly endpoint: Endpoint | undefined
  readonly repoDir: string | undefined
  readonly authorization: string | undefined
  /** Nobody asked for it, so its absence is no fault. */
  readonly isDefault: boolean
}

export interface PinService {
  readonly name: string
  readonly endpoint: Endpoint
  /** Set when the service is to keep /mfs pinned. An empty name stands for the default one. */
  readonly mfs: { readonly pinName: string; readonly intervalMs: number } | undefined
}

/** Of the built-in libp2p peer. Addresses are multiaddrs. */
export interface PeerSettings {
  /** Set by --peer, with which it runs even beside an attached Kubo. */
  readonly isRequested: boolean
  /** False if it knows of nobody, and can only wait to be dialled. */
  readonly reachesOut: boolean
  readonly bootstrap: readonly string[]
  /** Peers to stay connected to. */
  readonly peering: readonly string[]
  readonly mdns: boolean
  /** `auto` is a server on the LAN and a client of the public DHT. */
  readonly dht: 'off' | 'client' | 'auto' | 'server'
  readonly loopbackOnLan: boolean
  readonly listen: readonly string[]
  readonly announce: readonly string[]
  readonly appendAnnounce: readonly string[]
  /** Addresses and ranges. */
  readonly noAnnounce: readonly string[]
  /** Ranges that are neither dialled nor accepted. */
  readonly addressFilters: readonly string[]
  readonly connections: { readonly low: number; readonly high: number; readonly graceMs: number }
  readonly useRelays: boolean
  readonly staticRelays: readonly string[]
  /** Undefined if nothing is announced. */
  readonly provide: { readonly intervalMs: number; readonly rootsOnly: boolean } | undefined
  readonly swarmKeyPath: string | undefined
}

/** When `offline` is set there is no Kubo, no peer, and every list is empty. */
export interface NetworkSettings {
  readonly offline: boolean
  /** The longest wait for one block or one name. */
  readonly timeoutMs: number
  readonly kubo: KuboLocation | undefined
  readonly peer: PeerSettings | undefined
  readonly gateways: readonly Endpoint[]
  readonly providerRouters: readonly Endpoint[]
  readonly nameRouters: readonly Endpoint[]
  readonly publishers: readonly Endpoint[]
  readonly pinServices: readonly PinService[]
}

export interface NameSettings {
  readonly republishPeriodMs: number
  readonly recordLifetimeMs: number
  readonly recordTtlMs: number
  readonly cacheSize: number
  readonly maxCacheTtlMs: number
  /** DNS-over-HTTPS servers by domain suffix, in lower case with a final dot. */
  readonly dnsResolvers: ReadonlyMap<string, Endpoint>
  readonly dnsMaxCacheTtlMs: number
}

export interface GatewaySettings {
  readonly listen: { readonly host: string; readonly port: number }
  readonly noFetch: boolean
  readonly noDnsLink: boolean
  readonly httpHeaders: Readonly<Record<string, readonly string[]>>
  /** Empty for none. */
  readonly rootRedirect: string
  /** A listing of more entries than this does not load them. Undefined when the file does not say. */
  readonly fastDirIndexThreshold: number | undefined
}

/** The config file with the flags laid over it. */
export interface Settings {
  /** Undefined when neither a flag nor the file chose one: each command has its own default. */
  readonly schema: Schema | undefined
  readonly profile: Profile
  readonly mounts: { readonly ipfs: string; readonly ipns: string; readonly mfs: string; readonly allowOther: boolean }
  readonly datastore: {
    readonly storageMax: number
    /** The percentage of `storageMax` above which collection runs by itself. */
    readonly gcWatermark: number
    /** Zero turns automatic collection off. */
    readonly gcPeriodMs: number
    readonly hashOnRead: boolean
    /** Versions younger than this are safe from collection. */
    readonly historyKeepMs: number
  }
  readonly network: NetworkSettings
  readonly names: NameSettings
  readonly gateway: GatewaySettings
}

/** What the command line, or a program using the library, can override. */
export interface Overrides {
  readonly config?: string | undefined
  readonly attribs?: Schema | undefined
  readonly profile?: ProfileName | undefined
  readonly offline?: boolean | undefined
  readonly kubo?: string | undefined
  readonly gateway?: readonly string[] | undefined
  readonly peer?: readonly string[] | undefined
  readonly timeout?: string | undefined
}
