import { type Cid, Codec, codecOf } from '../ipld/cid.js'
import { decodeDagPb } from '../ipld/dag-pb.js'
import { linksOf } from '../ipld/links.js'
import { Reader, tag, Wire } from '../ipld/protobuf.js'
import type { Scope } from './source.js'

const TYPE = tag(1, Wire.varint)
const FANOUT = tag(6, Wire.varint)
const DIRECTORY = 1
const SHARD = 5

/** The links that a gateway follows under a `dag-scope`: an entity is a file's chunks, or a directory's shards. */
export async function linksWithin(scope: Scope, cid: Cid, block: Buffer): Promise<Cid[]> {
  if (scope === 'all') return linksOf(cid, block)
  if (codecOf(cid) !== Codec.dagPb) return []
  const { links, data = Buffer.alloc(0) } = decodeDagPb(block)
  const fields = new Map<number, number>()
  for (const reader = new Reader(data); !reader.done; ) {
    const start = reader.at
    const field = reader.varint()
    if (field === TYPE || field === FANOUT) fields.set(field, reader.varint())
    else reader.unknown(field, start)
  }
  if (fields.get(TYPE) === DIRECTORY) return []
  // A link to a shard is named by its bucket alone.
  const bucketWidth = ((fields.get(FANOUT) ?? 1) - 1).toString(16).length
  return links.filter(({ name }) => fields.get(TYPE) !== SHARD || name.length === bucketWidth).map((link) => link.cid)
}
