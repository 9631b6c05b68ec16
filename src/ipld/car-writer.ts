import { encode } from '@ipld/dag-cbor'
import { frameHead } from './car-frame.js'
import { type Cid, inlineBlockOf, toCID } from './cid.js'
import { linksOf } from './links.js'
import { varintString } from './protobuf.js'
import { pacer } from './scheduling.js'
import type { BlockStore } from './store.js'

/** How many of the next blocks are loaded ahead, and how many may wait in memory in all. */
const AHEAD = { next: 8, total: 32 }

/** A block to write, and then to go below. */
export interface Visit {
  readonly cid: Cid
  /** Set if only these of a file's bytes are wanted. The block may then be visited again, for others. */
  readonly range?: { readonly start: number; readonly end: number } | undefined
}

/** For a CAR that holds something other than one whole tree. */
export interface CarPlan {
  /** Blocks that come before the root: those of the path to it. */
  readonly above?: readonly Cid[]
  /** The root's. */
  readonly range?: Visit['range']
  readonly below?: (visit: Visit, block: Buffer) => Promise<Visit[]>
  /** Writes a block each time that it is linked. */
  readonly duplicates?: boolean
}

const allLinks = async ({ cid }: Visit, block: Buffer): Promise<Visit[]> =>
  (await linksOf(cid, block)).map((link) => ({ cid: link }))

/** A CARv1, by default of a whole tree: depth first, each block once, so one CID always gives the same bytes. */
export async function* writeCar(store: Pick<BlockStore, 'get'>, root: Cid, plan: CarPlan = {}): AsyncGenerator<Buffer> {
  const { above = [], range, below = allLinks, duplicates = false } = plan
  // A root that cannot be had fails before any output.
  const loading = new Map([[root, Promise.resolve(await store.get(root))]])
  const header = Buffer.from(encode({ roots: [toCID(root)], version: 1 }))
  yield Buffer.concat([Buffer.from(varintString(header.length), 'latin1'), header])
  for (const cid of above) yield* frameOf(cid, await store.get(cid))

  /** The blocks that are written, and whether all below them is too. */
  const written = new Map<Cid, boolean>()
  const pending: Visit[] = [{ cid: root, range }]
  const pace = pacer()
  for (let visit = pending.pop(); visit !== undefined; visit = pending.pop()) {
    const { cid } = visit
    const isDone = written.get(cid)
    if (isDone) continue
    if (!duplicates) written.set(cid, visit.range === undefined)
    const bytes = await (loading.get(cid) ?? store.get(cid))
    loading.delete(cid)
    for (const child of (await below(visit, bytes)).reverse()) if (!written.get(child.cid)) pending.push(child)
    for (const { cid: next } of pending.slice(-AHEAD.next).reverse()) {
      if (loading.size >= AHEAD.total || loading.has(next) || written.has(next)) continue
      const block = store.get(next)
      // It is awaited in its turn; until then a failure must not count as unhandled.
      block.catch(() => {})
      loading.set(next, block)
    }
    if (isDone === undefined) yield* frameOf(cid, bytes)
    await pace()
  }
}

/** A block that its CID holds is left out. */
const frameOf = (cid: Cid, bytes: Buffer): Buffer[] => (inlineBlockOf(cid) ? [] : [frameHead(cid, bytes.length), bytes])
