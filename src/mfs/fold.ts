import type { FileLayout } from '../config/settings.js'
import { errnoOf } from '../errors.js'
import { type Limiter, mapAhead, pacer } from '../ipld/scheduling.js'
import type { Dag } from '../unixfs/dag.js'
import { type Content, putBranch, putLeaf } from '../unixfs/file-blocks.js'
import { heightOf, spanOf, subtreeAt } from '../unixfs/file-layout.js'
import { GROWTH, type Pieces } from './pieces.js'

export const PARALLEL_CHUNKS = 4

/** Each may be a long wait. */
const MAX_TIMEOUTS = 4

/** A run of whole chunks that needs bytes which could not be read. */
export interface Gap {
  readonly from: number
  readonly to: number
  readonly error: unknown
}

/**
 * Stores the tree that a fresh import would, reusing each subtree that no edit touched. The pieces must not change.
 * What cannot be read is stored as zeros and added to `gaps`, and the result is then no state of the file.
 */
export function foldPieces(
  dag: Dag,
  layout: FileLayout,
  pieces: Pieces,
  fileSize: number,
  gaps: Gap[],
  inTurn: Limiter,
): Promise<Content> {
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
  const hole = (height: number, size: number): Promise<Content> => {
    const shape = `${height} ${size}`
    const store = (): Promise<Content> =>
      height === 0
        ? putLeaf(dag, layout, Buffer.alloc(size))
        : branch(height, size, (_, length) => hole(height - 1, length))
    if (!holes.has(shape)) holes.set(shape, store())
    return holes.get(shape) as Promise<Content>
  }
  let timeouts = 0
  const gap = (height: number, from: number, size: number, error: unknown): Promise<Content> => {
    if (errnoOf(error) !== 'EIO' && (errnoOf(error) !== 'ETIMEDOUT' || ++timeouts > MAX_TIMEOUTS)) throw error
    gaps.push({ from, to: from + size, error })
    return hole(height, size)
  }
  const build = async (height: number, start: number, size: number): Promise<Content> => {
    const piece = pieces.from(start)
    if (piece === undefined || piece.start >= start + size) return hole(height, size)
    if (piece.start <= start && piece.start + piece.length >= start + size) {
      if (!piece.source) return (height === 0 && putIfOnePiece(start, size)) || assemble(height, start, size)
      const reused = await subtreeAt(dag, layout, piece.source, {
        height,
        start: piece.offset + start - piece.start,
        size,
      }).catch((error) => gap(height, start, size, error))
      if (reused !== undefined) return reused
    }
    return assemble(height, start, size)
  }
  const assemble = async (height: number, start: number, size: number): Promise<Content> => {
    await pace()
    if (height > 0) return branch(height, size, (at, length) => build(height - 1, start + at, length))
    return inTurn(() =>
      pieces.read(dag, layout.chunkSize, start, start + size).then(
        (parts) => putLeaf(dag, layout, Buffer.concat(parts)),
        (error) => gap(0, start, size, error),
      ),
    )
  }
  const branch = async (
    height: number,
    size: number,
    childAt: (at: number, length: number) => Promise<Content>,
  ): Promise<Content> => {
    const span = spanOf(layout, height - 1)
    const starts = Array.from({ length: Math.ceil(size / span) }, (_, index) => index * span)
    const children: Content[] = []
    // One branch at a time, since each takes milliseconds to encode.
    const width = height === 1 ? PARALLEL_CHUNKS : 1
    for await (const child of mapAhead(starts, width, (at) => childAt(at, Math.min(span, size - at)))) {
      children.push(child)
      await pace()
    }
    return putBranch(dag, layout, children)
  }
  return build(heightOf(layout, fileSize), 0, fileSize)
}
