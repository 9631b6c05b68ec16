import { crc32 } from 'node:zlib'
import { pacer } from '../../ipld/scheduling.js'
import type { Posix } from '../../unixfs/attrs.js'
import type { Content } from '../../unixfs/file-blocks.js'
import { readWhole } from '../../unixfs/file-reader.js'
import { type ContentChange, FileNode } from '../file.js'
import type { Node } from '../node.js'
import { bytesOf, type JournalPiece, type Piece } from '../pieces.js'
import type { Recorder } from '../tree.js'
import { FRAME_HEAD_BYTES, type JournalFile } from './file.js'
import type { ContentRecord, ExtentRecord, Move, PieceRecord, Start, State } from './records.js'

/** Past this many, a commit costs less than describing them would. */
const MAX_CHANGES = 5000
/** A read checks a whole extent. */
const MAX_EXTENT_BYTES = 32 * 1024
/** Small files that are stored but not yet durable are copied, up to this much, to save a second flush. */
const MAX_COPIED_BYTES = 512 * 1024

/** The nodes and moves of one moment. Its buffers are frozen, so the tree may go on while it is written. */
export interface Batch {
  readonly moves: readonly Move[]
  readonly nodes: readonly { readonly node: Node; readonly state: State; readonly change: ContentChange | undefined }[]
}

/** What has happened to a tree since its journal was last written to. */
export class Changes implements Recorder {
  /** Set when they are too many, or of a kind that only a commit can save. None are gathered then. */
  needsCommit = false
  /** Whether anything has happened that a new version would show, though the busy files be left as they were. */
  hasNews = false
  readonly #onChange: (what: 'edit' | 'removal' | 'fold') => void
  #moves: Move[] = []
  /** Held, so that each keeps its names. */
  readonly #touched = new Set<Node>()
  #described = new WeakMap<Node, Posix>()

  constructor(onChange: (what: 'edit' | 'removal' | 'fold') => void) {
    this.#onChange = onChange
  }

  get count(): number {
    return this.#moves.length + this.#touched.size
  }

  get isEmpty(): boolean {
    return this.count === 0 && !this.needsCommit
  }

  moved(describe: () => Move | undefined): void {
    const move = this.needsCommit ? undefined : describe()
    if (move === undefined || this.count >= MAX_CHANGES) this.giveUp()
    else this.#moves.push(move)
    this.hasNews = true
    this.#onChange('edit')
  }

  touched(node: Node, isNews: boolean): void {
    if (node.places.length === 0 && node !== node.tree.root) return
    if (!this.needsCommit && !this.#touched.has(node)) this.#touched.add(node.hold())
    if (this.count >= MAX_CHANGES) this.giveUp()
    this.hasNews ||= isNews
    this.#onChange('edit')
  }

  removed(node: Node | undefined): void {
    if (node?.places.length === 0) this.#described.delete(node)
    if (node?.places.length === 0 && this.#touched.delete(node)) node.release()
    this.#onChange('removal')
  }

  folded(): void {
    this.hasNews = true
    this.#onChange('fold')
  }

  giveUp(): void {
    this.#clear()
    this.needsCommit = true
  }

  take(): Batch {
    const batch = { moves: this.#moves, nodes: this.#describe(this.#touched, false) }
    this.#clear()
    return batch
  }

  /** At a commit, which has all but the edits to the files that it left as they were last folded. */
  takeAtCommit(left: Iterable<FileNode>): Batch {
    this.#described = new WeakMap()
    const batch = { moves: [], nodes: this.#describe(left, true) }
    this.#clear()
    this.needsCommit = false
    return batch
  }

  #clear(): void {
    this.#moves = []
    for (const node of this.#touched) node.release()
    this.#touched.clear()
  }

  #describe(nodes: Iterable<Node>, isWhole: boolean): Batch['nodes'] {
    return Array.from(nodes, (node) => {
      const { posix, ...rest } = node.stored
      const isKnown = posix !== undefined && this.#described.get(node) === posix
      if (posix?.xattrs) this.#described.set(node, posix)
      else this.#described.delete(node)
      // A table of hard links is made anew whenever its directory is stored.
      const fields = posix && {
        ...posix,
        xattrs: posix.xattrs && [...posix.xattrs],
        hardLinks: undefined,
        hardLinksEntry: undefined,
      }
      const state = { path: node.pathText, attrs: { ...rest, posix: isKnown || fields }, times: node.times }
      return { node, state, change: node instanceof FileNode ? node.takeChange(isWhole) : undefined }
    })
  }
}

export interface Store {
  isDurable(content: Content): boolean
  sync(): Promise<void>
}

/** Appends a batch. The bytes that it took from memory, or from an older journal, are then read from this one. */
export async function writeBatch(file: JournalFile, batch: Batch, store: Store, start?: Start): Promise<void> {
  const pace = pacer()
  const data: Buffer[] = []
  const rehomed: [FileNode, JournalPiece, draft: object | undefined][] = []
  let at = file.length + FRAME_HEAD_BYTES
  let [copiedBytes, needsSync] = [0, false]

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
  const recordsOf = (node: FileNode, piece: Piece, draft: object | undefined): PieceRecord[] => {
    const { start: from, length, order } = piece
    if (piece.source) return [[from, length, piece.offset, refer(piece.source)]]
    if (piece.journal === file) return [[from, length, piece.offset, piece.extent]]
    return extentsOf(from, bytesOf(piece)).map(([begin, extent]) => {
      rehomed.push([node, { start: begin, length: extent[1], order, journal: file, extent, offset: 0 }, draft])
      return [begin, extent[1], 0, extent]
    })
  }
  const recordOf = async (
    node: FileNode,
    { base, layout, size, cuts, pieces, of }: ContentChange,
  ): Promise<ContentRecord> => {
    const whole = base?.isBare && layout === node.tree.profile ? base.content : undefined
    const mayCopy = whole && copiedBytes + whole.size <= MAX_COPIED_BYTES && !store.isDurable(whole)
    const small = mayCopy ? await readWhole(node.tree.dag, whole) : undefined
    copiedBytes += small?.length ?? 0
    const records: PieceRecord[] = small
      ? extentsOf(0, small).map(([from, extent]) => [from, extent[1], 0, extent])
      : []
    for (const piece of pieces) {
      records.push(...recordsOf(node, piece, of))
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
    for (const [node, piece, draft] of rehomed) {
      node.rehome(piece, draft)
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
