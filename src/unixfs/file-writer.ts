import type { FileLayout } from '../config/settings.js'
import { mapAhead } from '../ipld/scheduling.js'
import type { Dag } from './dag.js'
import { type Content, putBranch, putLeaf } from './file-blocks.js'

const PARALLEL_CHUNKS = 4

type Bytes = Iterable<Uint8Array> | AsyncIterable<Uint8Array>

/**
 * Stores a stream as `ipfs add` does under the layout, holding a few chunks at a time. Returns undefined for an
 * empty stream. The stream must not change a buffer after yielding it.
 */
export async function writeContent(dag: Dag, layout: FileLayout, source: Bytes): Promise<Content | undefined> {
  /** At each height, the subtrees that have no parent yet. */
  const levels: Content[][] = []
  const add = async (height: number, subtree: Content): Promise<void> => {
    const level = levels[height] ?? []
    levels[height] = level
    if (level.length === layout.maxLinks) await add(height + 1, await putBranch(dag, layout, level.splice(0)))
    level.push(subtree)
  }
  const chunks = chunksOf(source, layout.chunkSize)
  for await (const leaf of mapAhead(chunks, PARALLEL_CHUNKS, (chunk) => putLeaf(dag, layout, chunk))) await add(0, leaf)
  for (const [height, level] of levels.entries()) {
    if (height === levels.length - 1 && level.length === 1) return level[0]
    await add(height + 1, await putBranch(dag, layout, level))
  }
  return undefined
}

async function* chunksOf(source: Bytes, chunkSize: number): AsyncGenerator<Buffer> {
  let parts: Uint8Array[] = []
  let length = 0
  const take = (): Buffer => {
    const [first] = parts
    // A part is copied when it is a view of something larger, which would otherwise stay in memory with it.
    const isWhole = first !== undefined && parts.length === 1 && first.length === first.buffer.byteLength
    const chunk = isWhole ? Buffer.from(first.buffer) : Buffer.concat(parts, length)
    parts = []
    length = 0
    return chunk
  }
  for await (const bytes of source) {
    for (let at = 0; at < bytes.length; ) {
      const part = bytes.subarray(at, at + chunkSize - length)
      parts.push(part)
      length += part.length
      at += part.length
      if (length === chunkSize) yield take()
    }
  }
  if (length > 0) yield take()
}
