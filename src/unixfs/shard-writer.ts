import { CidfsError } from '../errors.js'
import type { Link, Ref } from '../ipld/dag-pb.js'
import { encodeAttrs, NO_ATTRS, type StoredAttrs } from './attrs.js'
import type { ShardBlock } from './block.js'
import type { Dag } from './dag.js'
import { loadSubShard } from './directory.js'
import { type Name, quoteName } from './name.js'
import { bucketAt, encodeShardData, hashName, maxDepth, prefixOf, prefixWidth } from './shard-format.js'

/** An entry to set, or with no `ref` to remove. */
interface Change {
  readonly name: Name
  readonly hash: Uint8Array
  readonly ref: Ref | undefined
}

/** A shard's links, each with its bucket, ascending. */
interface Slots {
  readonly buckets: number[]
  readonly links: Link[]
}

export interface ShardOptions {
  readonly dag: Dag
  readonly cidVersion: 0 | 1
  /** Of the shards below the root, if it differs. */
  readonly innerVersion?: 0 | 1
  readonly fanout: number
  readonly pace: () => Promise<void> | undefined
}

/** The 60 bits of a name's hash that shards of every fanout tell apart. */
export function hashKeyOf(name: Name): string {
  const hash = hashName(name)
  return String.fromCharCode(...hash.subarray(0, 7), (hash[7] as number) >> 4)
}

/** Btrfs gives the same errno when too many names share a hash. */
export const collision = (names: readonly Name[]): CidfsError =>
  new CidfsError(
    'EOVERFLOW',
    `a large directory cannot hold ${names.map(quoteName).join(' and ')}, whose hashes are equal; rename one`,
  )

/** Applies changes to a HAMT, or to an empty one. Only the shards on their way are loaded and written. */
export async function editShards(
  options: ShardOptions,
  root: ShardBlock | undefined,
  changes: Iterable<readonly [Name, Ref | undefined]>,
  attrs: StoredAttrs,
): Promise<ShardBlock> {
  const hashed: Change[] = []
  for (const [name, ref] of changes) {
    hashed.push({ name, ref, hash: hashName(name) })
    const pause = options.pace()
    if (pause) await pause
  }
  return putShard(options, await editSlots(options, root, hashed, 0), attrs, root)
}

async function editSlots(
  options: ShardOptions,
  shard: ShardBlock | undefined,
  changes: Change[],
  depth: number,
): Promise<Slots> {
  const byBucket = new Map<number, Change[]>()
  for (const change of changes) {
    const bucket = bucketAt(change.hash, depth, options.fanout)
    const group = byBucket.get(bucket)
    if (group === undefined) byBucket.set(bucket, [change])
    else group.push(change)
  }
  const slots: Slots = { buckets: [], links: [] }
  const { buckets = [], links = [] } = shard ?? {}
  let kept = 0
  const keepBelow = (limit: number): void => {
    for (; kept < buckets.length && (buckets[kept] as number) < limit; kept++) {
      slots.buckets.push(buckets[kept] as number)
      slots.links.push(links[kept] as Link)
    }
  }
  for (const [bucket, group] of [...byBucket].sort(([a], [b]) => a - b)) {
    keepBelow(bucket)
    const link = await editBucket(options, bucket, buckets[kept] === bucket ? links[kept++] : undefined, group, depth)
    if (link === undefined) continue
    slots.buckets.push(bucket)
    slots.links.push(link)
  }
  keepBelow(Infinity)
  return slots
}

/** What a bucket holds after the changes: nothing, an entry, or a shard of two entries or more. */
async function editBucket(
  options: ShardOptions,
  bucket: number,
  link: Link | undefined,
  changes: Change[],
  depth: number,
): Promise<Link | undefined> {
  const { dag, fanout } = options
  const width = prefixWidth(fanout)
  const prefix = prefixOf(bucket, fanout)
  let below: ShardBlock | undefined
  let pending = changes
  if (link?.name.length === width) below = await loadSubShard(dag, link, fanout, depth + 1)
  else {
    pending = changes.filter((change) => change.ref !== undefined)
    const name = link?.name.slice(width)
    if (name !== undefined && !changes.some((change) => change.name === name)) {
      pending.push({ name, ref: link, hash: hashName(name) })
    }
    const [first] = pending
    if (first?.ref === undefined) return undefined
    if (pending.length === 1) return { name: prefix + first.name, cid: first.ref.cid, tsize: first.ref.tsize }
    if (depth + 1 >= maxDepth(fanout)) throw collision(pending.map((change) => change.name))
  }
  const slots = await editSlots(options, below, pending, depth + 1)
  const [only] = slots.links
  if (only === undefined) return undefined
  if (slots.links.length === 1 && only.name.length > width) return { ...only, name: prefix + only.name.slice(width) }
  const cidVersion = options.innerVersion ?? options.cidVersion
  const { cid, tsize } = await putShard({ ...options, cidVersion }, slots, NO_ATTRS, below)
  return { name: prefix, cid, tsize }
}

async function putShard(
  { dag, cidVersion, fanout, pace }: ShardOptions,
  { buckets, links }: Slots,
  attrs: StoredAttrs,
  superseded: ShardBlock | undefined,
): Promise<ShardBlock> {
  await pace()
  const { cid, tsize } = await dag.putNode(cidVersion, links, encodeShardData(buckets, fanout) + encodeAttrs(attrs))
  const shard: ShardBlock = { type: 'shard', cid, tsize, attrs, links, fanout, buckets }
  dag.remember(shard, superseded?.cid)
  return shard
}
