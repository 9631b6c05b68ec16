import type { Dag } from '../unixfs/dag.js'
import { readRange } from '../unixfs/file-reader.js'
import type { StoredPiece } from './pieces.js'

/** Less than the part of a block that is checked by itself, so that a joined read meets no damage of its own. */
const MAX_GAP_BYTES = 4096
/** Fewer are read one by one, which copies nothing. */
const MANY_PIECES = 16

interface Run {
  readonly first: StoredPiece
  end: number
  bytes?: Promise<Buffer>
}

/**
 * The bytes of pieces that are in a file's order. Thousands of small edits in a chunk leave as many pieces of it, so
 * those that lie close together share one read. No gap that is read can hold a whole chunk.
 */
export function readStored(dag: Dag, pieces: readonly StoredPiece[], chunkSize: number): Promise<Buffer[]>[] {
  if (pieces.length < MANY_PIECES)
    return pieces.map(({ source, offset, length }) => readRange(dag, source, offset, length))
  const maxGap = Math.min(MAX_GAP_BYTES, chunkSize - 1)
  const lastRuns = new Map<string, Run>()
  const runs = pieces.map((piece) => {
    const key = `${piece.start - piece.offset} ${piece.source.cid}`
    const last = lastRuns.get(key)
    const run = last && piece.start - last.end <= maxGap ? last : { first: piece, end: 0 }
    run.end = piece.start + piece.length
    lastRuns.set(key, run)
    return run
  })
  return pieces.map(async ({ start, length }, at) => {
    const run = runs[at] as Run
    const { source, offset, start: from } = run.first
    run.bytes ??= readRange(dag, source, offset, run.end - from).then((parts) => Buffer.concat(parts))
    return [(await run.bytes).subarray(start - from, start - from + length)]
  })
}
