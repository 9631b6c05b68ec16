import { multihashOf } from '../../src/ipld/cid.js'
import { MAX_BLOCK_BYTES } from '../../src/ipld/store.js'
import { create } from '../../src/mfs/entries.js'
import { MemoryStore, memoryDag, openTree, USER } from '../support/memory.js'

export const SPEC = { type: 'file', mode: 0o755, mtime: { secs: 1, nsecs: 0 }, ...USER }
export const make = (directory, name, type = 'file') => create(directory, name, { ...SPEC, type })
export const text = async (file) => Buffer.concat(await file.read(0, file.size)).toString()

/** Answers at once, as the repo does, and counts what is stored. */
export class LocalStore extends MemoryStore {
  bytesPut = 0
  getsNow = 0

  getNow(cid) {
    this.getsNow++
    return this.localSize(cid) < 128 * 1024 ? this.blocks.get(multihashOf(cid)) : undefined
  }

  put(cid, bytes) {
    if (bytes.length > MAX_BLOCK_BYTES) throw new Error('the block is too large')
    this.bytesPut += bytes.length
    return super.put(cid, bytes)
  }
}

export const localTree = (options) => openTree({ dag: memoryDag(new LocalStore()), ...options })

/** The same tree with nothing in memory. */
export async function reopen(tree, options) {
  const { cid } = await tree.snapshot()
  const { profile, lens, keepsTimes: keepTimes } = tree
  return openTree({ dag: memoryDag(tree.dag.store), profile, schema: lens.schema, keepTimes, cid, ...options })
}

export async function names(directory) {
  const found = []
  for await (const { name } of directory.entries()) found.push(name)
  return found.sort()
}
