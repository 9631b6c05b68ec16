import type { FileLayout } from '../config/settings.js'
import { mapAhead, pacer } from '../ipld/scheduling.js'
import type { Dag } from '../unixfs/dag.js'
import { type Content, putBranch, putLeaf } from '../unixfs/file-blocks.js'
import { heightOf, spanOf, subtreeAt } from '../unixfs/file-layout.js'
import type { Pieces } from './pieces.js'

export const PARALLEL_CHUNKS = 4
/** A buffer may be this many times as long as its piece. */
export const GROWTH = 4

/** Stores the tree that a fresh import would, reusing each subtree that no edit touched. The pieces must not change. */
export function foldPieces(dag: Dag, layout: FileLayout, pieces: Pieces, fileSize: number): Promise<Content> {
  /** A leaf from the piece that holds all of it. It is copied only if it would keep a large buffer alive. */
  const putIfOnePiece = (start: number, size: number): Promise<Content> | undefined => {
    const piece = pieces.from(start)
    if (!piece?.buffer || piece.start !== start || piece.length !== size) return undefined
    const bytes = piece.buffer.subarray(0, size)
    return putLeaf(dag, layout, piece.buffer.length > GROWTH * size ? Buffer.from(bytes) : bytes)
  }
  const whole = putIfOnePiece(0, fileSize)
  if (whole !== undefined) return whole

  const pace = pacer()
  // All holes of one shape are one subtree, so a sparse file costs its depth.
  const holes = new Map<string, Promise<Content>>()
  const build = async (height: number, start: number): Promise<Content> => {
    const size = Math.min(spanOf(layout, height), fileSize - start)
    const piece = pieces.from(start)
    if (piece === undefined || piece.start >= start + size) {
      const shape = `${height} ${size}`
      if (!holes.has(shape)) holes.set(shape, assemble(height, start, size))
      return holes.get(shape) as Promise<Content>
    }
    if (piece.start <= start && piece.start + piece.length >= start + size) {
      if (!piece.source) return (height === 0 && putIfOnePiece(start, size)) || assemble(height, start, size)
      const reused = await subtreeAt(dag, layout, piece.source, {
        height,
        start: piece.offset + start - piece.start,
        size,
      })
      if (reused !== undefined) return reused
    }
    return assemble(height, start, size)
  }
  const assemble = async (height: number, start: number, size: number): Promise<Content> => {
    await pace()
    if (height === 0) return putLeaf(dag, layout, Buffer.concat(await pieces.read(dag, start, start + size)))
    const span = spanOf(layout, height - 1)
    const starts = Array.from({ length: Math.ceil(size / span) }, (_, index) => start + index * span)
    const children: Content[] = []
    // One branch at a time, since each takes milliseconds to encode.
    const width = height === 1 ? PARALLEL_CHUNKS : 1
    for await (const child of mapAhead(starts, width, (at) => build(height - 1, at))) {
      children.push(child)
      await pace()
    }
    return putBranch(dag, layout, children)
  }
  return build(heightOf(layout, fileSize), 0)
}
