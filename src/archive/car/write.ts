import { encode } from '@ipld/dag-cbor'
import { type Cid, inlineBlockOf, toCID } from '../../repo/cid.js'
import { linksOf } from '../../repo/links.js'
import { frameHead } from '../../repo/pack-format.js'
import { varintString } from '../../repo/protobuf.js'
import { pacer } from '../../repo/scheduling.js'
import type { BlockStore } from '../../repo/store.js'

/** How many of the next blocks are loaded ahead, and how many may wait in memory in all. */
const AHEAD = { next: 8, total: 32 }

/** A CARv1 of a whole tree: depth first, each block once, so one CID always gives the same bytes. */
export async function* writeCar(store: Pick<BlockStore, 'get'>, root: Cid): AsyncGenerator<Buffer> {
  // A root that cannot be had fails before any output.
  const loading = new Map([[root, Promise.resolve(await store.get(root))]])
  const header = Buffer.from(encode({ roots: [toCID(root)], version: 1 }))
  yield Buffer.concat([Buffer.from(varintString(header.length), 'latin1'), header])

  const written = new Set<Cid>()
  const pending = [root]
  const pace = pacer()
  for (let cid = pending.pop(); cid !== undefined; cid = pending.pop()) {
    if (written.has(cid)) continue
    written.add(cid)
    const bytes = await (loading.get(cid) ?? store.get(cid))
    loading.delete(cid)
    for (const link of (await linksOf(cid, bytes)).reverse()) if (!written.has(link)) pending.push(link)
    for (const next of pending.slice(-AHEAD.next).reverse()) {
      if (loading.size >= AHEAD.total || loading.has(next) || written.has(next)) continue
      const block = store.get(next)
      // It is awaited in its turn; until then a failure must not count as unhandled.
      block.catch(() => {})
      loading.set(next, block)
    }
    if (inlineBlockOf(cid) === undefined) yield* [frameHead(cid, bytes.length), bytes]
    await pace()
  }
}
