// The blocks that a file's bytes are made of.
import type { FileLayout } from '../config/settings.js'
import type { Ref } from '../ipld/dag-pb.js'
import { varintField } from '../ipld/protobuf.js'
import { encodeData, NO_ATTRS, type StoredAttrs } from './attrs.js'
import type { FileBlock } from './block.js'
import { type Dag, malformedNode } from './dag.js'
import { DataTag, NO_BYTES } from './data.js'

export const MAX_FILE_DEPTH = 64

/** A tree of file bytes, and how many it holds. */
export interface Content extends Ref {
  readonly size: number
}

/** Loads the root of `content`, and checks that it is what its parent said. */
export async function loadFileBlock(dag: Dag, content: Content, depth = 0): Promise<FileBlock> {
  if (depth > MAX_FILE_DEPTH) throw malformedNode(content.cid, `it lies more than ${MAX_FILE_DEPTH} levels deep`)
  const block = await dag.load(content.cid)
  if (block.type !== 'file' || !block.isUnixfs) throw malformedNode(content.cid, 'it is in a file and is not file data')
  if (block.size !== content.size) {
    throw malformedNode(content.cid, `it holds ${block.size} bytes where its parent says ${content.size}`)
  }
  return block
}

/** A block's link, with where its bytes start within the block's. */
export interface Child extends Content {
  readonly start: number
}

/** The non-empty children that overlap a range of the block's bytes. */
export function childrenIn(block: FileBlock, from: number, to: number): Child[] {
  const { ends, links } = block
  let low = 0
  for (let high = ends.length; low < high; ) {
    const middle = (low + high) >> 1
    if ((ends[middle] as number) <= from) low = middle + 1
    else high = middle
  }
  const children: Child[] = []
  for (let at = low, start = ends[low - 1] ?? block.data.length; at < ends.length && start < to; at++) {
    const { cid, tsize } = links[at] as Ref
    const size = (ends[at] as number) - start
    if (size > 0) children.push({ cid, tsize, size, start })
    start += size
  }
  return children
}

/** Takes the buffer over. */
export async function putLeaf(dag: Dag, layout: FileLayout, bytes: Buffer): Promise<Content> {
  if (!layout.rawLeaves) return putFileBlock(dag, layout.cidVersion, bytes, [])
  const { cid, tsize } = await dag.putRaw(bytes)
  return { cid, tsize, size: bytes.length }
}

export const putBranch = (dag: Dag, layout: FileLayout, children: readonly Content[]): Promise<Content> =>
  putFileBlock(dag, layout.cidVersion, NO_BYTES, children)

export async function putFileBlock(
  dag: Dag,
  version: 0 | 1,
  data: Buffer,
  children: readonly Content[],
  attrs: StoredAttrs = NO_ATTRS,
): Promise<Content> {
  const size = children.reduce((sum, child) => sum + child.size, data.length)
  const sizes = { fileSize: size, blockSizes: children.map((child) => child.size) }
  const links = children.map(({ cid, tsize }) => ({ name: '', cid, tsize }))
  // A chunk goes between the fields around it, so that it is copied only once.
  const { cid, tsize } = await (data.length
    ? dag.putNode(
        version,
        links,
        encodeData({ type: 'FILE' }) + varintField(DataTag.data, data.length),
        data,
        encodeData(sizes, attrs),
      )
    : dag.putNode(version, links, encodeData({ type: 'FILE', ...sizes }, attrs)))
  return { cid, tsize, size }
}
