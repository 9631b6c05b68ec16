// The geometry of balanced files, which lets an edit reuse every subtree that it does not touch.
import { type FileLayout, PROFILES } from '../config/settings.js'
import { Codec, cidVersionOf, codecOf, multihashOf, SHA2_256 } from '../ipld/cid.js'
import type { Ref } from '../ipld/dag-pb.js'
import { hasAttrs } from './attrs.js'
import type { FileBlock } from './block.js'
import type { Dag } from './dag.js'
import { type Content, childrenIn, loadFileBlock } from './file-blocks.js'

/** The bytes under a full subtree. Leaves have height 0. */
export const spanOf = (layout: FileLayout, height: number): number => layout.chunkSize * layout.maxLinks ** height

export function heightOf(layout: FileLayout, size: number): number {
  let height = 0
  while (spanOf(layout, height) < size) height++
  return height
}

export const isSameLayout = (a: FileLayout, b: FileLayout): boolean =>
  a.chunkSize === b.chunkSize &&
  a.maxLinks === b.maxLinks &&
  a.rawLeaves === b.rawLeaves &&
  a.cidVersion === b.cidVersion

/** Whether a subtree's CID is of the kind that the layout has at this height. */
function hasCidFor(layout: FileLayout, height: number, { cid }: Ref): boolean {
  if (multihashOf(cid).charCodeAt(0) !== SHA2_256) return false
  if (height === 0 && layout.rawLeaves) return codecOf(cid) === Codec.raw
  return codecOf(cid) === Codec.dagPb && cidVersionOf(cid) === layout.cidVersion
}

function isBranchFor(layout: FileLayout, height: number, block: FileBlock): boolean {
  const span = spanOf(layout, height - 1)
  const isRegular = (end: number, at: number): boolean => end === Math.min((at + 1) * span, block.size)
  return block.data.length === 0 && block.ends.length === Math.ceil(block.size / span) && block.ends.every(isRegular)
}

/** Whether `content` is laid out as the layout says, judging by the path to its last chunk. */
export async function followsLayout(dag: Dag, content: Content, layout: FileLayout): Promise<boolean> {
  let part = content
  for (let height = heightOf(layout, content.size); hasCidFor(layout, height, part); height--) {
    if (height === 0 && layout.rawLeaves) return true
    const block = await loadFileBlock(dag, part)
    if (hasAttrs(block.attrs)) return false
    if (height === 0) return block.links.length === 0
    if (!isBranchFor(layout, height, block)) return false
    part = childrenIn(block, block.size - 1, block.size)[0] as Content
  }
  return false
}

/** Scattered writes would otherwise check the same branch for each of its chunks. */
const regular = new WeakMap<FileBlock, { layout: FileLayout; height: number }>()

/**
 * Loads the branches above a range, and tells whether each is as the layout has it. If so, an edit there can reuse
 * all that lies beside it without reading any.
 */
export async function isRegularAt(
  dag: Dag,
  layout: FileLayout,
  content: Content,
  from: number,
  to: number,
): Promise<boolean> {
  const whole = new Set<string>()
  const visit = async (part: Content, height: number, start: number, end: number): Promise<boolean> => {
    const key = `${height} ${part.size} ${part.cid}`
    if (height === 0 || whole.has(key)) return true
    const block = await loadFileBlock(dag, part)
    const known = regular.get(block)
    if (known?.layout !== layout || known.height !== height) {
      if (!isBranchFor(layout, height, block) || !block.links.every((link) => hasCidFor(layout, height - 1, link)))
        return false
      regular.set(block, { layout, height })
    }
    if (start <= 0 && end >= part.size) whole.add(key)
    for (const child of height > 1 ? childrenIn(block, start, end) : []) {
      if (!(await visit(child, height - 1, start - child.start, end - child.start))) return false
    }
    return true
  }
  const height = heightOf(layout, content.size)
  return hasCidFor(layout, height, content) && visit(content, height, from, to)
}

/** The balanced layout that `content` has: the preferred one, or one that `ipfs add` commonly makes. */
export async function layoutOf(dag: Dag, content: Content, preferred: FileLayout): Promise<FileLayout | undefined> {
  if (await followsLayout(dag, content, preferred)) return preferred
  for (const { chunkSize } of Object.values(PROFILES)) {
    for (const { maxLinks } of Object.values(PROFILES)) {
      for (const rawLeaves of [true, false]) {
        const layout = { cidVersion: cidVersionOf(content.cid), rawLeaves, chunkSize, maxLinks }
        if (await followsLayout(dag, content, layout)) return layout
      }
    }
  }
  return undefined
}

/** The subtree of the given height that holds exactly this range of `content`, if it has one. */
export async function subtreeAt(
  dag: Dag,
  layout: FileLayout,
  content: Content,
  range: { height: number; start: number; size: number },
): Promise<Content | undefined> {
  let part = content
  let start = range.start
  let height = heightOf(layout, content.size)
  if (height < range.height) return undefined
  for (; height > range.height; height--) {
    const [child] = childrenIn(await loadFileBlock(dag, part), start, start + 1)
    if (child === undefined) return undefined
    start -= child.start
    part = child
  }
  return start === 0 && part.size === range.size && hasCidFor(layout, height, part) ? part : undefined
}
