import { LRUCache } from 'lru-cache'
import type { Loan } from '../ipld/loan.js'
import type { FileNode } from '../mfs/file.js'
import { ReadAhead } from '../unixfs/file-reader.js'

const MAX_FILES = 256
const MAX_STREAMS_A_FILE = 4
/** A file that has not been read for this long counts as closed. */
const IDLE_MS = 60_000

interface Stream {
  readonly ahead: ReadAhead
  /** Where its last read ended. */
  next: number
}

/**
 * Reads that come with no open and no close. A file counts as open from a read that stops short of its end until one
 * reaches it, and each run of reads through it gets its own read-ahead.
 */
export class Readers {
  /** Each file is held. Its streams are in the order in which they last read. */
  readonly #streams = new LRUCache<FileNode, Stream[]>({
    max: MAX_FILES,
    ttl: IDLE_MS,
    ttlAutopurge: true,
    updateAgeOnGet: true,
    dispose: (_, node) => node.release(),
  })

  /** Short only at the end of the file. The caller must not change the buffers. */
  read(node: FileNode, offset: number, length: number, loan?: Loan): Promise<Buffer[]> {
    let streams = this.#streams.get(node)
    const isLast = offset + length >= node.size
    if (streams === undefined) {
      if (isLast) return node.read(offset, length, undefined, loan)
      streams = []
      this.#streams.set(node.hold(), streams)
    }
    // The kernel's parallel reads can arrive a little out of order.
    const index = streams.findIndex(({ next }) => Math.abs(offset - next) <= 2 * length)
    const [taken] = index >= 0 || streams.length === MAX_STREAMS_A_FILE ? streams.splice(Math.max(index, 0), 1) : []
    const stream = taken ?? { ahead: new ReadAhead(node.tree.dag, { borrows: loan !== undefined }), next: 0 }
    stream.next = offset + length
    const reading = node.read(offset, length, stream.ahead, loan)
    if (!isLast) streams.push(stream)
    else if (streams.length === 0) this.#streams.delete(node)
    return reading
  }

  files(): FileNode[] {
    return [...this.#streams.keys()]
  }

  /** For a file that nothing can have open any more. */
  close(node: FileNode): void {
    this.#streams.delete(node)
  }
}
