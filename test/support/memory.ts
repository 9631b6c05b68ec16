// A block store in memory, for the layers above the repo.
import { PROFILES } from '../../src/config/settings.js'
import { CidfsError, silentLog } from '../../src/errors.js'
import { formatCid, inlineBlockOf, multihashOf } from '../../src/ipld/cid.js'
import { Tree } from '../../src/mfs/tree.js'
import { Dag } from '../../src/unixfs/dag.js'

export const V1 = PROFILES['unixfs-v1-2025']
export const V0 = PROFILES['unixfs-v0-2015']
/** Makes deep files and sharded directories out of little data. */
export const TINY = { ...V1, chunkSize: 16, maxLinks: 3, shardThreshold: 400, shardFanout: 8 }
export const USER = { uid: 1000, gid: 1000 }

export class MemoryStore {
  blocks = new Map()
  gets = 0
  /** Of blocks that were not there yet. */
  puts = 0

  async get(cid) {
    this.gets++
    const bytes = inlineBlockOf(cid) ?? this.blocks.get(multihashOf(cid))
    if (bytes === undefined) throw new CidfsError('EIO', `block ${formatCid(cid)} is not in the store`)
    return bytes
  }

  localSize(cid) {
    return (inlineBlockOf(cid) ?? this.blocks.get(multihashOf(cid)))?.length
  }

  async put(cid, bytes) {
    if (!this.blocks.has(multihashOf(cid))) this.puts++
    this.blocks.set(multihashOf(cid), bytes)
  }
}

export const memoryDag = (store = new MemoryStore()) => new Dag(store)

export function openTree({ dag = memoryDag(), profile = V1, schema = 'maximal', cid, ...options } = {}) {
  return Tree.open({ dag, profile, lens: { schema, user: USER }, log: silentLog, ...options }, cid)
}
