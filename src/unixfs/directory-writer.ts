import type { Profile } from '../config/settings.js'
import { encodedLinkSize, fieldSize, type Link, type Ref } from '../ipld/dag-pb.js'
import { varintField } from '../ipld/protobuf.js'
import { mapAhead, pacer } from '../ipld/scheduling.js'
import { MAX_BLOCK_BYTES } from '../ipld/store.js'
import { encodeAttrs, type StoredAttrs } from './attrs.js'
import type { FlatBlock, ShardBlock } from './block.js'
import type { Dag } from './dag.js'
import { DataTag, DataType } from './data.js'
import { loadSubShard } from './directory.js'
import { compareNames, type Name } from './name.js'
import type { StoredDirectory } from './node.js'
import { prefixWidth } from './shard-format.js'
import { editShards } from './shard-writer.js'

/** Names to set, or with no `Ref` to remove. */
export type Changes = ReadonlyMap<Name, Ref | undefined>

const PARALLEL_SHARDS = 16

/** Stores `base` with the changes and attributes. The final entries alone decide whether it is flat or sharded. */
export async function putDirectory(
  dag: Dag,
  profile: Profile,
  base: StoredDirectory | undefined,
  changes: Changes,
  attrs: StoredAttrs,
): Promise<StoredDirectory> {
  const data = varintField(DataTag.type, DataType.directory) + encodeAttrs(attrs)
  const options = { dag, cidVersion: profile.cidVersion, fanout: profile.shardFanout, pace: pacer() }
  let links: Link[]
  if (base?.type === 'shard') {
    const sharded = await editShards({ ...options, fanout: base.fanout }, base, changes, attrs)
    const few = await entriesIfFew(dag, profile, sharded)
    if (few === undefined || needsShards(profile, few, data)) return sharded
    links = few
  } else {
    links = base?.links.filter((link) => !changes.has(link.name)) ?? []
    for (const [name, ref] of changes) if (ref !== undefined) links.push({ name, cid: ref.cid, tsize: ref.tsize })
    if (needsShards(profile, links, data)) {
      // Reversed, so that the first of duplicate names wins. A shard cannot hold an empty name.
      const entries = new Map(links.reverse().map((link) => [link.name, link]))
      entries.delete('')
      return editShards(options, undefined, entries, attrs)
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

/** All of a HAMT's entries, or undefined as soon as it is sure that they are too many for a flat directory. */
export async function entriesIfFew(dag: Dag, profile: Profile, root: ShardBlock): Promise<Link[] | undefined> {
  const width = prefixWidth(root.fanout)
  const shardWeight = weightOf(profile, LIGHTEST_LINK)
  const limit = Math.min(profile.shardThreshold, MAX_BLOCK_BYTES)
  const entries: Link[] = []
  let weight = shardWeight
  let level: Iterable<ShardBlock> | AsyncIterable<ShardBlock> = [root]
  for (let depth = 1; ; depth++) {
    const below: Link[] = []
    for await (const shard of level) {
      weight -= shardWeight
      for (const link of shard.links) {
        const entry = link.name.length > width ? { ...link, name: link.name.slice(width) } : undefined
        weight += entry ? weightOf(profile, entry) : shardWeight
        if (entry) entries.push(entry)
        else below.push(link)
      }
      if (weight > limit) return undefined
    }
    if (below.length === 0) return entries
    level = mapAhead(below, PARALLEL_SHARDS, (link) => loadSubShard(dag, link, root.fanout, depth))
  }
}
