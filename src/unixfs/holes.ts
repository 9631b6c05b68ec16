// UnixFS does not mark holes, but a chunk of zeros has a known CID. So they are found without reading any file data.
import { LRUCache } from 'lru-cache'
import { type FileLayout, PROFILES } from '../config/settings.js'
import { Codec, codecOf, multihashOf, sha256Cid } from '../ipld/cid.js'
import { encodeDagPb } from '../ipld/dag-pb.js'
import { varintField } from '../ipld/protobuf.js'
import { OFF_THREAD_BYTES, pacer } from '../ipld/scheduling.js'
import { sha256Now } from '../ipld/sha256.js'
import type { FileBlock } from './block.js'
import type { Dag } from './dag.js'
import { DataTag, DataType } from './data.js'
import { type Content, childrenIn, MAX_FILE_DEPTH } from './file-blocks.js'

export type Sought = 'data' | 'hole'

/** One count looks at no more links than these: 256 GiB of distinct data in the default layout. */
const MAX_COUNTED_LINKS = 2 ** 18

/** Facts about CIDs, so every tree shares them: the multihashes of zero chunks, and the hole bytes under branches. */
const zeroChunks = new Map<string, string>()
const holeBytes = new LRUCache<string, number>({ maxSize: 32_768, sizeCalculation: () => 1 })

function zeroChunk(size: number, isRaw: boolean): string {
  const key = `${size} ${isRaw}`
  let multihash = zeroChunks.get(key)
  if (multihash === undefined) {
    const zeros = Buffer.alloc(size)
    const head = varintField(DataTag.type, DataType.file) + varintField(DataTag.data, size)
    const block = isRaw ? zeros : encodeDagPb([], head, zeros, varintField(DataTag.fileSize, size))
    multihash = multihashOf(sha256Cid(1, Codec.raw, sha256Now(block)))
    zeroChunks.set(key, multihash)
  }
  return multihash
}

/**
 * Finds the whole chunks of zeros in stored content. It never fetches and never fails: what is not on this machine,
 * or cannot be read, counts as data, which is always safe.
 */
export class Holes {
  readonly #dag: Dag
  readonly #chunkSizes: ReadonlySet<number>
  readonly #smallest: number

  constructor(dag: Dag, layout: FileLayout) {
    this.#dag = dag
    this.#chunkSizes = new Set([layout, ...Object.values(PROFILES)].map(({ chunkSize }) => chunkSize))
    this.#smallest = Math.min(...this.#chunkSizes)
  }

  /** How many bytes of a range lie in holes. */
  count(content: Content, from: number, to: number): number {
    if (content.size < this.#smallest) return 0
    let links = MAX_COUNTED_LINKS
    let guesses = 0
    const visit = (part: Content, start: number, end: number, depth: number): number => {
      const length = Math.min(end, part.size) - Math.max(start, 0)
      const known = this.#known(part)
      if (known === 0 || known === part.size) return known && length
      if (known !== undefined && length === part.size) return known
      const guessesBefore = guesses
      const block = links > 0 ? this.#branch(part, depth) : undefined
      if (block === undefined) guesses++
      let sum = 0
      links -= block?.links.length ?? 0
      for (const child of block ? childrenIn(block, start, end) : []) {
        sum += visit(child, start - child.start, end - child.start, depth + 1)
      }
      if (length === part.size && guesses === guessesBefore) holeBytes.set(keyOf(part), sum)
      return sum
    }
    return visit(content, from, to, 0)
  }

  /** The first byte of a range that is of the kind sought. */
  find(content: Content, from: number, to: number, sought: Sought): Promise<number | undefined> {
    const pace = pacer()
    const searched = new Set<string>()
    const visit = async (part: Content, start: number, end: number, depth: number): Promise<number | undefined> => {
      const first = Math.max(start, 0)
      const known = this.#known(part)
      if (known === part.size) return sought === 'hole' ? first : undefined
      if (searched.has(keyOf(part))) return undefined
      const block = known === 0 ? undefined : this.#branch(part, depth)
      if (block === undefined) return sought === 'data' ? first : undefined
      if (sought === 'data' && first < block.data.length) return first
      await pace()
      for (const child of childrenIn(block, start, end)) {
        const found = await visit(child, start - child.start, end - child.start, depth + 1)
        if (found !== undefined) return child.start + found
      }
      if (start <= 0 && end >= part.size) searched.add(keyOf(part))
      return undefined
    }
    return visit(content, from, to, 0)
  }

  /** The hole bytes of a subtree, if they are known without reading it. */
  #known(part: Content): number | undefined {
    const { cid, size } = part
    if (size < this.#smallest) return 0
    const isRaw = codecOf(cid) === Codec.raw
    if (this.#chunkSizes.has(size) && multihashOf(cid) === zeroChunk(size, isRaw)) return size
    if (isRaw) return 0
    const counted = holeBytes.get(keyOf(part))
    if (counted !== undefined) return counted
    // A large block as long as its content is a leaf.
    return size >= OFF_THREAD_BYTES && (this.#dag.store.localSize(cid) ?? 0) >= size ? 0 : undefined
  }

  #branch({ cid, size }: Content, depth: number): FileBlock | undefined {
    try {
      const block = depth <= MAX_FILE_DEPTH ? this.#dag.loadNow(cid) : undefined
      return block?.type === 'file' && block.isUnixfs && block.size === size ? block : undefined
    } catch {
      return undefined
    }
  }
}

/** With the size, since a parent can lie about it. */
const keyOf = ({ cid, size }: Content): string => `${size} ${cid}`
