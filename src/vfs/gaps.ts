import { Codec, codecOf } from '../ipld/cid.js'
import type { FileNode } from '../mfs/file.js'
import { loadFileBlock } from '../unixfs/file-blocks.js'
import { isLocal } from '../unixfs/file-reader.js'
import { PAGE_BYTES } from './sizes.js'

/** How much of a file is searched for missing blocks when it is opened. */
const MAX_SEARCH_BYTES = 64 * 1024 * 1024

/**
 * Whether reads should pass the kernel's cache by. It reads whole pages, so a missing block would take with it the
 * bytes that share a page with its ends. Fetches nothing.
 */
export async function hasGapWithinPage({ sealedContent: content, tree: { dag } }: FileNode): Promise<boolean> {
  if (content === undefined || codecOf(content.cid) === Codec.raw) return false
  try {
    if (dag.store.localSize(content.cid) === undefined) return false
    const { ends } = await loadFileBlock(dag, content)
    const isAligned = ends.every((end) => end % PAGE_BYTES === 0 || end === content.size)
    return !isAligned && !(await isLocal(dag, content, 0, MAX_SEARCH_BYTES))
  } catch {
    // The read meets the failure itself.
    return false
  }
}
