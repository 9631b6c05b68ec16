import { type Cid, Codec, codecOf } from '../ipld/cid.js'
import { decodeDagPb } from '../ipld/dag-pb.js'
import { mayHaveLinks } from '../ipld/links.js'
import { pacer } from '../ipld/scheduling.js'
import { type BlockStore, MAX_BLOCK_BYTES } from '../ipld/store.js'
import { linksWithin } from './scope.js'
import type { Scope } from './source.js'
import { firstTimeOnly, walk } from './walk.js'

/** Many small blocks are on their way at once, or fewer large ones. */
const UNDER_WAY = { blocks: 512, bytes: 24 * 1024 * 1024 }

interface Part {
  readonly cid: Cid
  /** The most that the block holds, if its parent is to be believed. */
  readonly bytes: number
}

/** What a CAR does for a gateway, for a source that has only single blocks. It stops at the first that fails. */
export function fetchBlockwise(store: BlockStore, root: Cid, scope: Scope, signal: AbortSignal): Promise<void> {
  const isNew = firstTimeOnly<Cid>()
  const pace = pacer()
  const visit = async ({ cid }: Part): Promise<Part[]> => {
    await pace()
    if (signal.aborted || (!mayHaveLinks(cid) && store.localSize(cid) !== undefined)) return []
    const block = await store.get(cid, signal)
    const links = await linksWithin(scope, cid, block)
    // Every listing gives this hint, so a directory that is here must not be walked for it.
    if (scope === 'entity' && cid === root && links.every((link) => store.localSize(link) !== undefined)) return []
    const stated = new Map(
      codecOf(cid) === Codec.dagPb ? decodeDagPb(block).links.map((link) => [link.cid, link.tsize]) : [],
    )
    return links.filter(isNew).map((link) => ({ cid: link, bytes: stated.get(link) || MAX_BLOCK_BYTES }))
  }
  const weigh = ({ bytes }: Part): number =>
    Math.min(MAX_BLOCK_BYTES, Math.max(bytes, UNDER_WAY.bytes / UNDER_WAY.blocks))
  return walk({ cid: root, bytes: 0 }, UNDER_WAY.bytes, visit, weigh)
}
