import type { Cid } from '../ipld/cid.js'
import type { Link } from '../ipld/dag-pb.js'
import { mapAhead } from '../ipld/scheduling.js'
import type { ShardBlock } from './block.js'
import { type Dag, malformedNode } from './dag.js'
import { listEntries, loadSubShard } from './directory.js'
import { compareNames, type Name } from './name.js'
import type { StoredDirectory } from './node.js'
import { bucketAt, hashName, prefixWidth } from './shard-format.js'

/** A name that leads to different CIDs in two directories, or is in only one of them. */
export interface ChangedEntry {
  readonly name: Name
  readonly before: Cid | undefined
  readonly after: Cid | undefined
}

/** Both sides load at once, and the levels multiply, so only the top one is wide. */
const PARALLEL_BUCKETS = { top: 16, below: 2 }

type Pair<T> = readonly [before: T, after: T]
type Entries = Map<Name, Cid>

/** Sorted by name, those that POSIX cannot name included. Shards that the two share are not loaded. */
export async function changedEntries(
  dag: Dag,
  before: StoredDirectory,
  after: StoredDirectory,
): Promise<ChangedEntry[]> {
  const [old, fresh]: Pair<Entries> = [new Map(), new Map()]
  if (before.type === 'shard' && after.type === 'shard' && before.fanout === after.fanout) {
    await gatherUnshared(dag, [before, after], [old, fresh], [])
  } else await Promise.all([gatherAll(dag, before, old), gatherAll(dag, after, fresh)])
  const hide = (entries: Entries, name: Name | undefined): boolean => name !== undefined && entries.delete(name)
  hide(old, before.attrs.posix?.hardLinksEntry)
  hide(fresh, after.attrs.posix?.hardLinksEntry)

  const changed: ChangedEntry[] = []
  for (const [name, cid] of old)
    if (fresh.get(name) !== cid) changed.push({ name, before: cid, after: fresh.get(name) })
  for (const [name, cid] of fresh) if (!old.has(name)) changed.push({ name, before: undefined, after: cid })
  return changed.sort((a, b) => compareNames(a.name, b.name))
}

async function gatherAll(dag: Dag, directory: StoredDirectory, found: Entries): Promise<void> {
  if (directory.type === 'shard') for await (const { name, cid } of listEntries(dag, directory)) found.set(name, cid)
  // Of duplicate names the first counts.
  else for (const { name, cid } of directory.links) if (!found.has(name)) found.set(name, cid)
}

/** `path` holds the buckets that lead to the shards, of which one may be missing. */
async function gatherUnshared(
  dag: Dag,
  shards: Pair<ShardBlock | undefined>,
  found: Pair<Entries>,
  path: readonly number[],
): Promise<void> {
  const { fanout } = (shards[0] ?? shards[1]) as ShardBlock
  const width = prefixWidth(fanout)
  const links = shards.map((shard) => new Map(shard?.buckets.map((bucket, at) => [bucket, shard.links[at] as Link])))
  const unshared = [...new Set(shards.flatMap((shard) => shard?.buckets ?? []))].filter((bucket) => {
    const [a, b] = links.map((side) => side.get(bucket))
    return a?.cid !== b?.cid || a?.name !== b?.name
  })

  const gatherBucket = async (bucket: number): Promise<void> => {
    const here = [...path, bucket]
    const open = (side: 0 | 1): Promise<ShardBlock> | undefined => {
      const link = links[side]?.get(bucket)
      if (link === undefined) return undefined
      if (link.name.length === width) return loadSubShard(dag, link, fanout, here.length)
      const name = link.name.slice(width)
      const hash = hashName(name)
      // This also stops a shard that is linked many times from being walked without end.
      if (here.some((expected, depth) => expected !== bucketAt(hash, depth, fanout))) {
        throw malformedNode((shards[side] as ShardBlock).cid, 'an entry is in the wrong bucket')
      }
      found[side].set(name, link.cid)
      return undefined
    }
    const [a, b] = await Promise.all(([0, 1] as const).map(async (side) => open(side)))
    if (a ?? b) await gatherUnshared(dag, [a, b], found, here)
  }
  for await (const _ of mapAhead(unshared, PARALLEL_BUCKETS[path.length === 0 ? 'top' : 'below'], gatherBucket));
}
