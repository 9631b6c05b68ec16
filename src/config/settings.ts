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
  }
}

/** What the command line, or a program using the library, can override. */
export interface Overrides {
  readonly config?: string | undefined
  readonly attribs?: Schema | undefined
  readonly profile?: ProfileName | undefined
  readonly offline?: boolean | undefined
  readonly kubo?: string | undefined
  readonly gateway?: readonly string[] | undefined
  readonly timeout?: string | undefined
}
