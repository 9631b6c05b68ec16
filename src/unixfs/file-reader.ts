import { Codec, codecOf } from '../ipld/cid.js'
import type { Loan } from '../ipld/loan.js'
import { mapAhead, OFF_THREAD_BYTES, pacer } from '../ipld/scheduling.js'
import type { FileBlock } from './block.js'
import type { Dag } from './dag.js'
import { type Content, childrenIn, loadFileBlock, MAX_FILE_DEPTH } from './file-blocks.js'

const MiB = 1024 * 1024
const PARALLEL_LOADS = 32
const MAX_GLANCE_BYTES = 64 * 1024
const STREAM_STEP_BYTES = MiB
/** How far reading runs ahead: enough to overlap hashing for blocks that are here, and round trips for others. */
const AHEAD_BYTES = { local: 4 * MiB, remote: 16 * MiB }
const MAX_AHEAD_BLOCKS = 64

/** The wanted part of a leaf, or a whole block. */
type Found = Buffer | FileBlock

/**
 * The bytes of a range, cut at the end of the file, as views of cached blocks that the caller must not change. It
 * loads the blocks on the way down and no others. With a loan, large leaves that are here pass the cache by.
 */
export async function readRange(
  dag: Dag,
  content: Content,
  offset: number,
  length: number,
  loan?: Loan,
): Promise<Buffer[]> {
  const parts: Buffer[] = []
  const pace = pacer()
  const fetch = (part: Content, from: number, to: number, depth: number): Found | Promise<Found> => {
    const range = rangeOfLeaf(dag, part, Math.max(from, 0), Math.min(to, part.size), depth, loan)
    if (range instanceof Promise) return range.then<Found>((bytes) => bytes ?? loadFileBlock(dag, part, depth))
    return range ?? loadFileBlock(dag, part, depth)
  }
  const descend = async (part: Content, from: number, to: number, depth: number): Promise<void> => {
    const found = fetch(part, from, to, depth)
    return add(found instanceof Promise ? await found : found, from, to, depth)
  }
  const add = async (block: Found, from: number, to: number, depth: number): Promise<void> => {
    if (block instanceof Uint8Array) return void parts.push(block)
    if (from < block.data.length) parts.push(block.data.subarray(Math.max(from, 0), to))
    if (block.links.length === 0) return
    const children = childrenIn(block, from, to)
    const [only] = children
    if (only !== undefined && children.length === 1) return descend(only, from - only.start, to - only.start, depth + 1)
    const loaded = mapAhead(children, PARALLEL_LOADS, async (child) => {
      return { start: child.start, below: await fetch(child, from - child.start, to - child.start, depth + 1) }
    })
    for await (const { start, below } of loaded) {
      await add(below, from - start, to - start, depth + 1)
      await pace()
    }
  }
  const end = Math.min(offset + length, content.size)
  if (offset < end) await descend(content, offset, end, 0)
  return parts
}

const isLargeLeaf = ({ cid, size }: Content): boolean => size >= OFF_THREAD_BYTES && codecOf(cid) === Codec.raw

/** A range of a raw leaf, if it can be had without reading the rest, or without memory of its own. */
function rangeOfLeaf(
  dag: Dag,
  leaf: Content,
  from: number,
  to: number,
  depth: number,
  loan: Loan | undefined,
): Buffer | undefined | Promise<Buffer | undefined> {
  const { cid, size } = leaf
  if (depth > MAX_FILE_DEPTH || codecOf(cid) !== Codec.raw || dag.cached(cid) !== undefined) return undefined
  if (to - from <= Math.min(MAX_GLANCE_BYTES, size / 4)) return dag.store.getRangeNow?.(cid, size, from, to)
  return loan && isLargeLeaf(leaf) ? dag.store.getRange?.(cid, size, from, to, loan) : undefined
}

export async function readWhole(dag: Dag, content: Content): Promise<Buffer> {
  return Buffer.concat(await readRange(dag, content, 0, content.size))
}

/** A range as a stream, read ahead, in bounded memory. */
export async function* streamRange(dag: Dag, content: Content, offset = 0, length = Infinity): AsyncGenerator<Buffer> {
  const end = Math.min(offset + length, content.size)
  const ahead = new ReadAhead(dag, { start: offset, limit: end })
  for (let at = offset; at < end; ) {
    const step = Math.min(STREAM_STEP_BYTES - (at % STREAM_STEP_BYTES), end - at)
    const parts = readRange(dag, content, at, step)
    ahead.note(content, at, step)
    yield* await parts
    at += step
  }
}

/** Watches one reader, and while it moves forward loads the blocks that it will want next. */
export class ReadAhead {
  readonly #dag: Dag
  readonly #limit: number
  readonly #borrows: boolean
  #expected: number
  /** Bytes read in sequence so far. The window grows with it, so a glance at a file fetches little. */
  #run = 0
  #loadedTo = 0
  #maxWindow = AHEAD_BYTES.local

  /** A reader that `borrows` takes large leaves from the disk itself, and the system reads ahead of it there. */
  constructor(dag: Dag, { start = 0, limit = Infinity, borrows = false } = {}) {
    this.#borrows = borrows
    this.#dag = dag
    this.#expected = start
    this.#limit = limit
  }

  note(content: Content, offset: number, length: number): void {
    // The kernel's parallel reads can arrive a little out of order.
    if (Math.abs(offset - this.#expected) > 2 * length) {
      this.#run = 0
      this.#loadedTo = 0
    } else this.#run += length
    this.#expected = offset + length
    const from = Math.max(this.#expected, this.#loadedTo)
    const window = Math.min(4 * this.#run, this.#maxWindow)
    const to = Math.min(this.#expected + window, content.size, this.#limit)
    if (to <= from || (to - from < window / 8 && to < content.size)) return
    this.#loadedTo = to
    // The reader meets any failure itself.
    this.#load(content, from, to, 0, { blocks: MAX_AHEAD_BLOCKS }).catch(() => {})
  }

  async #load(content: Content, from: number, to: number, depth: number, budget: { blocks: number }): Promise<void> {
    if (budget.blocks-- <= 0) return
    if (this.#dag.store.localSize(content.cid) === undefined) this.#maxWindow = AHEAD_BYTES.remote
    else if (this.#borrows && isLargeLeaf(content)) return
    const children = childrenIn(await loadFileBlock(this.#dag, content, depth), from, to)
    await Promise.all(
      children.map((child) => this.#load(child, from - child.start, to - child.start, depth + 1, budget)),
    )
  }
}

/** Whether every block of a range is on this machine. Reads no raw leaf, and visits a repeated block once. */
export async function isLocal(dag: Dag, content: Content, from: number, to: number): Promise<boolean> {
  const whole = new Set<string>()
  const pace = pacer()
  const visit = async (part: Content, start: number, end: number, depth: number): Promise<boolean> => {
    if (whole.has(part.cid)) return true
    const length = dag.store.localSize(part.cid)
    if (length === undefined) return false
    if (start <= 0 && end >= part.size) whole.add(part.cid)
    // A block as long as its content is a leaf, unless it is tiny.
    if (length >= part.size && part.size >= SURELY_LEAF_BYTES) return true
    await pace()
    for (const child of childrenIn(await loadFileBlock(dag, part, depth), start, end)) {
      if (!(await visit(child, start - child.start, end - child.start, depth + 1))) return false
    }
    return true
  }
  return visit(content, from, to, 0)
}

const SURELY_LEAF_BYTES = 128 * 1024
