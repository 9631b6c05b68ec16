// Reading directories. Callers cannot tell a flat one from a sharded one.
import type { Cid } from '../ipld/cid.js'
import type { Link } from '../ipld/dag-pb.js'
import { mapAhead } from '../ipld/scheduling.js'
import type { Block, FlatBlock, ShardBlock } from './block.js'
import { type Dag, malformedNode } from './dag.js'
import type { Name } from './name.js'
import type { StoredDirectory } from './node.js'
import { bucketAt, hashName, maxDepth, prefixWidth } from './shard-format.js'

/**
 * Entries are listed in the order of their names' hashes, as shards hold them. A position therefore stays valid
 * whatever is added or removed, and a listing can resume from it with no state kept.
 */
export interface Entry extends Link {
  readonly position: number
}

const POSITION_BITS = 52
/** Positions below this are free for `.` and `..`. */
export const FIRST_POSITION = 3
const PARALLEL_SHARDS = 32

function positionOfHash(hash: Uint8Array): number {
  let value = 0
  for (let at = 0; at < 6; at++) value = value * 256 + (hash[at] as number)
  return FIRST_POSITION + value * 16 + ((hash[6] as number) >> 4)
}

export const positionOf = (name: Name): number => positionOfHash(hashName(name))

const byName = new WeakMap<FlatBlock, Map<Name, Link>>()
const byPosition = new WeakMap<FlatBlock, Entry[]>()

function linksByName(block: FlatBlock): Map<Name, Link> {
  let links = byName.get(block)
  if (links === undefined) {
    links = new Map()
    // Of duplicate names the first counts.
    for (const link of block.links) if (!links.has(link.name)) links.set(link.name, link)
    byName.set(block, links)
  }
  return links
}

/** Loads only the shards on the way to the name. */
export async function findEntry(dag: Dag, directory: StoredDirectory, name: Name): Promise<Link | undefined> {
  if (name === directory.attrs.posix?.hardLinksEntry) return undefined
  return findLink(dag, directory, name)
}

/** Like `findEntry`, and finds the entry that holds a table of hard links too. */
export async function findLink(dag: Dag, directory: StoredDirectory, name: Name): Promise<Link | undefined> {
  if (directory.type === 'flat') return linksByName(directory).get(name)
  const link = await occupantOf(dag, directory, name)
  return link?.name === name ? link : undefined
}

/** Like `findEntry`, with the shards that `blockOf` has at hand. Finds nothing behind one that it lacks. */
export function findEntryNow(
  directory: StoredDirectory,
  name: Name,
  blockOf: (cid: Cid) => Block | undefined,
): Link | undefined {
  if (name === directory.attrs.posix?.hardLinksEntry) return undefined
  if (directory.type === 'flat') return linksByName(directory).get(name)
  const { fanout } = directory
  const hash = hashName(name)
  const width = prefixWidth(fanout)
  for (let shard = directory, depth = 0; ; depth++) {
    const link = linkAt(shard, hash, depth)
    if (link === undefined) return undefined
    if (link.name.length > width) return link.name.slice(width) === name ? { ...link, name } : undefined
    const below = blockOf(link.cid)
    if (!fits(below, fanout, depth + 1)) return undefined
    shard = below
  }
}

/**
 * The entry that lies where a name belongs in a HAMT, which may have another name. `visit` is for an edit: it sees
 * each shard on the way, and the entry is then checked to be in its right place.
 */
export async function occupantOf(
  dag: Dag,
  root: ShardBlock,
  name: Name,
  visit?: (shard: ShardBlock) => void,
): Promise<Link | undefined> {
  const { fanout } = root
  const hash = hashName(name)
  const width = prefixWidth(fanout)
  for (let shard = root, depth = 0; ; depth++) {
    visit?.(shard)
    const link = linkAt(shard, hash, depth)
    if (link === undefined) return undefined
    if (link.name.length > width) {
      const occupant = link.name.slice(width)
      const other = visit && occupant !== name ? hashName(occupant) : hash
      for (let level = 0; level <= depth; level++) {
        if (bucketAt(other, level, fanout) !== bucketAt(hash, level, fanout)) throw inWrongBucket(shard)
      }
      return { ...link, name: occupant }
    }
    shard = await loadSubShard(dag, link, fanout, depth + 1)
  }
}

const linkAt = (shard: ShardBlock, hash: Uint8Array, depth: number): Link | undefined =>
  shard.links[shard.buckets.indexOf(bucketAt(hash, depth, shard.fanout))]

const inWrongBucket = ({ cid }: ShardBlock): Error => malformedNode(cid, 'an entry is in the wrong bucket')

const fits = (shard: Block | undefined, fanout: number, depth: number): shard is ShardBlock =>
  shard?.type === 'shard' && shard.fanout === fanout && shard.links.length > 0 && depth < maxDepth(fanout)

export async function loadSubShard(
  dag: Dag,
  { cid }: Pick<Link, 'cid'>,
  fanout: number,
  depth: number,
): Promise<ShardBlock> {
  const shard = await dag.load(cid)
  if (!fits(shard, fanout, depth)) throw malformedNode(cid, 'it is not a shard that fits its parent')
  return shard
}

/** Streams the entries whose position is above `after`, those that POSIX cannot name included. */
export async function* listEntries(dag: Dag, directory: StoredDirectory, after = 0): AsyncGenerator<Entry> {
  const hidden = directory.attrs.posix?.hardLinksEntry
  if (directory.type === 'flat') {
    for (const entry of sortedEntries(directory)) if (entry.position > after && entry.name !== hidden) yield entry
    return
  }
  if (after < FIRST_POSITION) void dag.store.fetchAhead?.(directory.cid, 'entity', dag.signal)
  for await (const entry of listShard(dag, directory, after, [])) if (entry.name !== hidden) yield entry
}

function sortedEntries(block: FlatBlock): Entry[] {
  let entries = byPosition.get(block)
  if (entries === undefined) {
    entries = Array.from(linksByName(block).values(), ({ name, cid, tsize }) => {
      return { name, cid, tsize, position: positionOf(name) }
    })
    byPosition.set(
      block,
      entries.sort((a, b) => a.position - b.position),
    )
  }
  return entries
}

/** `path` holds the buckets that lead to this shard. */
async function* listShard(dag: Dag, shard: ShardBlock, after: number, path: number[]): AsyncGenerator<Entry> {
  const { fanout, buckets, links } = shard
  const width = prefixWidth(fanout)
  const span = 2 ** POSITION_BITS / fanout ** (path.length + 1)
  const base = path.reduce((sum, bucket) => (sum + bucket) * fanout, 0)
  const remaining = [...buckets.keys()].filter(
    (at) => FIRST_POSITION + (base + (buckets[at] as number) + 1) * span > after,
  )
  const load = async (at: number): Promise<[at: number, below?: ShardBlock]> => {
    const link = links[at] as Link
    return link.name.length > width ? [at] : [at, await loadSubShard(dag, link, fanout, path.length + 1)]
  }
  // Loading ahead only pays when it saves round trips.
  const first = remaining.map((at) => links[at] as Link).findLast((link) => link.name.length === width)
  const ahead = first !== undefined && dag.store.localSize(first.cid) === undefined ? PARALLEL_SHARDS : 1
  for await (const [at, below] of mapAhead(remaining, ahead, load)) {
    const here = [...path, buckets[at] as number]
    if (below !== undefined) {
      yield* listShard(dag, below, after, here)
      continue
    }
    const entry = entryIn(shard, links[at] as Link, here)
    if (entry.position > after) yield entry
  }
}

/** The entry that a link of a shard stands for. `path` holds the buckets that lead to it. */
export function entryIn(shard: ShardBlock, { name: prefixed, cid, tsize }: Link, path: readonly number[]): Entry {
  const name = prefixed.slice(prefixWidth(shard.fanout))
  const hash = hashName(name)
  // This also stops a shard that is linked many times from listing without end.
  if (path.some((bucket, depth) => bucket !== bucketAt(hash, depth, shard.fanout))) throw inWrongBucket(shard)
  return { name, cid, tsize, position: positionOfHash(hash) }
}
