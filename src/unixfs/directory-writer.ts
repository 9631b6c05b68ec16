import type { Profile } from '../config/settings.js'
import { CidfsError, errnoOf } from '../errors.js'
import { cidVersionOf, formatCid } from '../ipld/cid.js'
import { encodedLinkSize, fieldSize, type Link, type Ref } from '../ipld/dag-pb.js'
import { mapAhead, pacer } from '../ipld/scheduling.js'
import { MAX_BLOCK_BYTES } from '../ipld/store.js'
import { encodeData, type StoredAttrs } from './attrs.js'
import type { FlatBlock, ShardBlock } from './block.js'
import type { Dag } from './dag.js'
import { loadSubShard } from './directory.js'
import { compareNames, type Name } from './name.js'
import type { StoredDirectory } from './node.js'
import { prefixWidth } from './shard-format.js'
import { editShards } from './shard-writer.js'

/** Names to set, or with no `Ref` to remove. */
export type Changes = ReadonlyMap<Name, Ref | undefined>

const PARALLEL_SHARDS = 16
/** Up to this many times the threshold, a HAMT in another layout is stored afresh when edited. */
const RESHARD_FACTOR = 4
/** How far past the limit an edit reads, so that not every removal has to read again. */
const READ_AHEAD_FACTOR = 1.25
/** What the names in one shard may take, so that it fits in a block with its CIDs and attributes. */
const SHARD_NAME_BYTES = 1_024_000

/**
 * Stores `base` with the changes and attributes. The final entries alone decide whether it is flat or sharded, given
 * the shards that `surplusOf` loads. It fetches none but those on the way to the changes.
 */
export async function putDirectory(
  dag: Dag,
  profile: Profile,
  base: StoredDirectory | undefined,
  changes: Changes,
  attrs: StoredAttrs,
): Promise<StoredDirectory> {
  const data = encodeData({ type: 'DIRECTORY' }, attrs)
  const options = { dag, cidVersion: profile.cidVersion, fanout: profile.shardFanout, pace: pacer() }
  let links: Link[]
  let edited: ShardBlock | undefined
  if (base?.type === 'shard') {
    const kept = { fanout: base.fanout, innerVersion: innerVersionOf(profile, base) }
    edited = await editShards({ ...options, ...kept }, base, changes, attrs)
    const limit = limitFor(profile, edited)
    const few = await readShards(dag, profile, edited, { limit, isLocalOnly: true })
    if (few.weight > limit || few.failure) return edited
    if (!isForeign(profile, edited) && needsShards(profile, few.entries, data)) return edited
    links = few.entries
  } else {
    links = base?.links.filter((link) => !changes.has(link.name)) ?? []
    for (const [name, ref] of changes) if (ref !== undefined) links.push({ name, cid: ref.cid, tsize: ref.tsize })
  }
  if (needsShards(profile, links, data)) {
    if (edited && links.some(({ name }) => name.length > SHARD_NAME_BYTES / profile.shardFanout)) return edited
    // Reversed, so that the first of duplicate names wins. A shard cannot hold an empty name.
    const entries = new Map(links.toReversed().map((link) => [link.name, link]))
    entries.delete('')
    try {
      return await editShards(options, undefined, entries, attrs)
    } catch (error) {
      // Names whose hashes are equal keep a directory in the form that it has.
      if (errnoOf(error) !== 'EOVERFLOW') throw error
      if (edited) return edited
    }
  }
  links.sort((a, b) => compareNames(a.name, b.name))
  const { cid, tsize } = await dag.putNode(profile.cidVersion, links, data)
  const flat: FlatBlock = { type: 'flat', cid, tsize, attrs, links }
  dag.remember(flat, base?.cid)
  return flat
}

const weightOf = (profile: Profile, link: Link): number =>
  profile.shardEstimate === 'links' ? link.name.length + link.cid.length : encodedLinkSize(link)

function needsShards(profile: Profile, links: readonly Link[], data: string): boolean {
  let blockSize = fieldSize(data.length)
  let weight = profile.shardEstimate === 'block' ? blockSize : 0
  for (const link of links) {
    weight += weightOf(profile, link)
    blockSize += encodedLinkSize(link)
  }
  if (blockSize > MAX_BLOCK_BYTES) return true
  return weight > profile.shardThreshold && links.length > 0 && links.every((link) => link.name !== '')
}

/** The smallest entry there can be: a name of one byte, and an empty identity CID. */
const LIGHTEST_LINK = { name: 'x', cid: '\x01\x55\0\0', tsize: 0 } as Link

/** A foreign HAMT keeps its CID version below the root, which is how it is still known as one after any edits. */
function innerVersionOf(profile: Profile, { fanout, links }: ShardBlock): 0 | 1 {
  const width = prefixWidth(fanout)
  const other = links.find(({ name, cid }) => name.length === width && cidVersionOf(cid) !== profile.cidVersion)
  return other ? cidVersionOf(other.cid) : profile.cidVersion
}

const isForeign = (profile: Profile, root: ShardBlock): boolean =>
  root.fanout !== profile.shardFanout || innerVersionOf(profile, root) !== profile.cidVersion

/** The weight above which a HAMT stays as it is. */
const limitFor = (profile: Profile, root: ShardBlock): number =>
  Math.min(profile.shardThreshold, MAX_BLOCK_BYTES) * (isForeign(profile, root) ? RESHARD_FACTOR : 1)

const withShortNames = new WeakSet<StoredDirectory>()

/** Throws if a foreign block holds a name so long that a shard with it might outgrow a block. */
export function checkNameLengths(profile: Profile, block: StoredDirectory): void {
  if (withShortNames.has(block)) return
  const fanout = block.type === 'shard' ? block.fanout : profile.shardFanout
  const limit = SHARD_NAME_BYTES / fanout
  const prefix = block.type === 'shard' ? prefixWidth(fanout) : 0
  if (block.links.some(({ name }) => name.length - prefix > limit)) {
    throw new CidfsError('EFBIG', `${formatCid(block.cid)} cannot be edited: it holds a name of over ${limit} bytes`)
  }
  withShortNames.add(block)
}

/**
 * Loads enough shards for `putDirectory` to tell which form a HAMT has without the entries that are gone, or throws.
 * Returns how much more weight can go before that takes other shards.
 */
export async function surplusOf(
  dag: Dag,
  profile: Profile,
  root: ShardBlock,
  isGone: (name: Name) => boolean,
): Promise<number> {
  const limit = limitFor(profile, root)
  const enough = limit * READ_AHEAD_FACTOR
  const local = await readShards(dag, profile, root, { limit: enough, isGone, isLocalOnly: true })
  const { weight, failure } =
    local.failure && local.weight <= limit ? await readShards(dag, profile, root, { limit: enough, isGone }) : local
  if (weight <= enough && failure === undefined) return Infinity
  if (weight <= limit) throw failure
  return weight - limit - 1
}

interface Reading {
  /** It stops once the entries surely weigh more. */
  readonly limit: number
  readonly isGone?: (name: Name) => boolean
  readonly isLocalOnly?: boolean
}

/** A HAMT's entries, level by level. A shard that cannot be had is passed over, and counts as the lightest entry. */
async function readShards(
  dag: Dag,
  profile: Profile,
  root: ShardBlock,
  { limit, isGone, isLocalOnly }: Reading,
): Promise<{ entries: Link[]; weight: number; failure: unknown }> {
  const width = prefixWidth(root.fanout)
  const shardWeight = weightOf(profile, LIGHTEST_LINK)
  const read = { entries: [] as Link[], weight: shardWeight, failure: undefined as unknown }
  const load = async (link: Link, depth: number): Promise<ShardBlock | undefined> => {
    // After one failure nothing more is fetched, since each could take as long.
    const mayFetch = !isLocalOnly && read.failure === undefined
    try {
      const isHere = mayFetch || dag.cached(link.cid) !== undefined || dag.store.localSize(link.cid) !== undefined
      if (isHere) return await loadSubShard(dag, link, root.fanout, depth)
      read.failure ??= new CidfsError('EIO', `shard ${formatCid(link.cid)} is not on this machine`)
    } catch (error) {
      read.failure ??= error
    }
    return undefined
  }
  let level: Iterable<ShardBlock> | AsyncIterable<ShardBlock | undefined> = [root]
  for (let depth = 1; ; depth++) {
    const below: Link[] = []
    for await (const shard of level) {
      if (shard === undefined) continue
      read.weight -= shardWeight
      for (const link of shard.links) {
        const entry = link.name.length > width ? { ...link, name: link.name.slice(width) } : undefined
        if (entry && isGone?.(entry.name)) continue
        read.weight += entry ? weightOf(profile, entry) : shardWeight
        if (entry) read.entries.push(entry)
        else below.push(link)
      }
      if (read.weight > limit) return read
    }
    if (below.length === 0) return read
    level = mapAhead(below, PARALLEL_SHARDS, (link) => load(link, depth))
  }
}
