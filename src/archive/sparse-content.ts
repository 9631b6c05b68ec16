import type { FileLayout } from '../config/settings.js'
import { mapAhead } from '../ipld/scheduling.js'
import { Draft } from '../mfs/draft.js'
import { Load } from '../mfs/load.js'
import type { Dag } from '../unixfs/dag.js'
import { type Content, putLeaf } from '../unixfs/file-blocks.js'

const PARALLEL_CHUNKS = 4

/** Bytes of a file, and where they start. */
export type Extent = readonly [offset: number, bytes: Buffer]

/**
 * Stores a file that is zeros but for its extents, which come in ascending order. The CID is that of the same bytes
 * written in full, and a hole costs the same whatever its size.
 */
export async function writeSparseContent(
  dag: Dag,
  layout: FileLayout,
  size: number,
  extents: AsyncIterable<Extent>,
): Promise<Content | undefined> {
  const draft = new Draft(dag, layout, undefined, new Load())
  const leaves = mapAhead(chunksWithData(extents, size, layout.chunkSize), PARALLEL_CHUNKS, async ([start, chunk]) => {
    return { start, leaf: await putLeaf(dag, layout, chunk) }
  })
  for await (const { start, leaf } of leaves) draft.put({ start, length: leaf.size, order: 0, source: leaf, offset: 0 })
  draft.truncate(size)
  return draft.fold()
}

async function* chunksWithData(
  extents: AsyncIterable<Extent>,
  size: number,
  chunkSize: number,
): AsyncGenerator<Extent> {
  let chunk: Extent | undefined
  for await (const [offset, bytes] of extents) {
    for (let done = 0; done < bytes.length; ) {
      const at = offset + done
      const start = at - (at % chunkSize)
      if (chunk?.[0] !== start) {
        if (chunk !== undefined) yield chunk
        chunk = [start, Buffer.alloc(Math.min(chunkSize, size - start))]
      }
      done += bytes.copy(chunk[1], at - start, done)
    }
  }
  if (chunk !== undefined) yield chunk
}
