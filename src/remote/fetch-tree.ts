import type { Cid } from '../ipld/cid.js'
import { linksOf, mayHaveLinks } from '../ipld/links.js'
import { pacer } from '../ipld/scheduling.js'
import type { BlockStore } from '../ipld/store.js'
import { firstTimeOnly, walk } from './walk.js'

const PARALLEL_BLOCKS = 32

interface FetchOptions {
  readonly signal?: AbortSignal | undefined
  /** Told of each block's length, once it is here. */
  readonly onBytes?: ((bytes: number) => void) | undefined
}

/** Brings every block of a tree onto this machine, or throws. Run it within a lease that holds the tree. */
export async function fetchTree(store: BlockStore, root: Cid, options: FetchOptions = {}): Promise<void> {
  const { signal, onBytes } = options
  await store.fetchAhead?.(root, 'all', signal)
  const isNew = firstTimeOnly<Cid>()
  const pace = pacer()
  await walk(root, PARALLEL_BLOCKS, async (cid) => {
    await pace()
    const leafSize = mayHaveLinks(cid) ? undefined : store.localSize(cid)
    if (leafSize !== undefined) {
      onBytes?.(leafSize)
      return []
    }
    const block = await store.get(cid, signal)
    // A read survives a failure to cache, and a pin must not.
    if (store.localSize(cid) === undefined) await store.put(cid, block)
    onBytes?.(block.length)
    return (await linksOf(cid, block)).filter(isNew)
  })
}
