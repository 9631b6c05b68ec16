import { homedir } from 'node:os'
import { join, resolve } from 'node:path'

const ENTRIES = {
  version: 'version',
  /** There if the repo was made in format 1. */
  upgraded: 'upgraded',
  packs: 'packs',
  index: 'index',
  /** Apart, since the index is listed at every miss, and these are as many as the packs. */
  sums: 'index/sums',
  roots: 'roots',
  journals: 'journals',
  /** Room that is set aside, for when the disk is full. */
  reserve: 'reserve',
  /** What the last collection found. */
  survey: 'survey.json',
  pins: 'pins',
  snapshots: 'snapshots',
  history: 'history',
  shares: 'shares',
  images: 'images',
  leases: 'leases',
  keys: 'keys',
  /** What each local key has signed. */
  published: 'published',
  /** The newest record seen of other people's names. */
  records: 'records',
  /** The control sockets of running mounts. */
  mounts: 'mounts',
  /** Shared by every process that has the repo open. */
  openLock: 'open.lock',
  /** Held by the one process that may move the roots. */
  ownerLock: 'owner.lock',
  /** There while packs are being cut, so that after a crash their shortness is no surprise. */
  collecting: 'collecting',
  gcLock: 'gc.lock',
  log: 'log',
} as const

export type RepoPaths = { readonly [entry in keyof typeof ENTRIES | 'dir']: string }

export function repoPaths(directory: string): RepoPaths {
  const dir = resolve(directory)
  const entries = Object.entries(ENTRIES).map(([key, name]) => [key, join(dir, name)])
  return { ...Object.fromEntries(entries), dir }
}

export function defaultRepoDirectory(): string {
  const { CIDFS_REPO, XDG_DATA_HOME } = process.env
  return CIDFS_REPO || join(XDG_DATA_HOME || join(homedir(), '.local', 'share'), 'cidfs')
}
