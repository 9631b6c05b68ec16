import { crc32 } from 'node:zlib'
import { pacer } from '../../ipld/scheduling.js'
import type { Content } from '../../unixfs/file-blocks.js'
import { readWhole } from '../../unixfs/file-reader.js'
import type { Draft } from '../draft.js'
import type { FileNode } from '../file.js'
import type { ContentChange } from '../file-body.js'
import { extentReader, type JournalPiece, type Piece } from '../pieces.js'
import type { Batch } from './changes.js'
import { FRAME_HEAD_BYTES, type JournalFile } from './file.js'
import {
  type ContentRecord,
  type ExtentRecord,
  lostExtent,
  type PieceRecord,
  type Start,
  type State,
} from './records.js'

/** A read checks a whole extent. */
const MAX_EXTENT_BYTES = 32 * 1024
/** Small files that are stored but not yet durable are copied, up to this much, to save a second flush. */
const MAX_COPIED_BYTES = 512 * 1024

export interface Store {
  isDurable(content: Content): boolean
  sync(): Promise<void>
}

/** Appends a batch. The bytes that it took from memory, or from an older journal, are then read from this one. */
export async function writeBatch(file: JournalFile, batch: Batch, store: Store, start?: Start): Promise<void> {
  const pace = pacer()
  const data: Buffer[] = []
  const rehomed: [Draft | undefined, JournalPiece][] = []
  let at = file.length + FRAME_HEAD_BYTES
  let [copiedBytes, needsSync] = [0, false]

  const copyOf = extentReader((journal, extent) => journal.readIfSound(extent))
  const extentsOf = (from: number, bytes: Buffer): [start: number, extent: ExtentRecord][] =>
    Array.from({ length: Math.ceil(bytes.length / MAX_EXTENT_BYTES) }, (_, index) => {
      const part = bytes.subarray(index * MAX_EXTENT_BYTES, (index + 1) * MAX_EXTENT_BYTES)
      data.push(part)
      at += part.length
      return [from + index * MAX_EXTENT_BYTES, [at - part.length, part.length, crc32(part)]]
    })
  const refer = ({ cid, tsize, size }: Content): Content => {
    needsSync ||= !store.isDurable({ cid, tsize, size })
    return { cid, tsize, size }
  }
  const recordsOf = (piece: Piece, draft: Draft | undefined): PieceRecord[] => {
    const { start: from, length, order } = piece
    if (piece.source) return [[from, length, piece.offset, refer(piece.source)]]
    if (piece.journal === file) return [[from, length, piece.offset, piece.extent]]
    const bytes = piece.buffer ? piece.buffer.subarray(0, length) : copyOf(piece)
    // Damaged bytes stay EIO in that file, and keep no other from being saved.
    const extents = bytes ? extentsOf(from, bytes) : [[from, lostExtent(length)] as const]
    return extents.map(([begin, extent]) => {
      rehomed.push([draft, { start: begin, length: extent[1], order, journal: file, extent, offset: 0 }])
      return [begin, extent[1], 0, extent]
    })
  }
  const recordOf = async (
    node: FileNode,
    { base, layout, size, cuts, pieces, draft }: ContentChange,
  ): Promise<ContentRecord> => {
    const whole = base?.isBare && !draft && layout === node.tree.profile ? base.content : undefined
    const mayCopy = whole && copiedBytes + whole.size <= MAX_COPIED_BYTES && !store.isDurable(whole)
    const small = mayCopy ? await readWhole(node.tree.dag, whole) : undefined
    copiedBytes += small?.length ?? 0
    const records: PieceRecord[] = small
      ? extentsOf(0, small).map(([from, extent]) => [from, extent[1], 0, extent])
      : []
    for (const piece of pieces) {
      records.push(...recordsOf(piece, draft))
      const pause = pace()
      if (pause) await pause
    }
    const content = small || !base?.content ? undefined : refer(base.content)
    const shape = layout && {
      cidVersion: layout.cidVersion,
      rawLeaves: layout.rawLeaves,
      chunkSize: layout.chunkSize,
      maxLinks: layout.maxLinks,
    }
    return {
      base: base && { content, isBare: base.isBare },
      layout: shape,
      size,
      cuts: cuts.map(({ from, to }) => [from, to === Infinity ? null : to]),
      pieces: records,
    }
  }

  try {
    const states: State[] = []
    for (const { node, state, change } of batch.nodes) {
      states.push(change ? { ...state, content: await recordOf(node as FileNode, change) } : state)
    }
    // A frame can reach the disk at any moment, and must name no block that has not.
    if (needsSync) await store.sync()
    await file.append({ start, moves: batch.moves, states }, data)
    for (const [draft, piece] of rehomed) {
      draft?.rehome(piece)
      const pause = pace()
      if (pause) await pause
    }
  } finally {
    releaseBatch(batch)
  }
}

/** Lets go of the older journals that a batch reads from. Calling it again does nothing. */
export function releaseBatch({ nodes }: Batch): void {
  for (const { change } of nodes) for (const piece of change?.pieces.splice(0) ?? []) piece.journal?.release()
}
