import { Codec, codecOf, IDENTITY, multihashOf, splitMultihash } from '../ipld/cid.js'
import type { Dag } from './dag.js'
import { type Content, childrenIn, loadFileBlock } from './file-blocks.js'
import { readRange } from './file-reader.js'

const STEP_BYTES = 1024 * 1024

/**
 * Whether two files hold the same bytes, however they are chunked and hashed. It skips the parts that they share, and
 * stops at the first difference.
 */
export async function isSameContent(dag: Dag, a: Content, b: Content, depth = 0): Promise<boolean> {
  if (a.size !== b.size) return false
  if (a.size === 0 || a.cid === b.cid) return true
  if (hashesProveDifference(a, b)) return false
  const [left, right] = await Promise.all([loadFileBlock(dag, a, depth), loadFileBlock(dag, b, depth)])
  const isCutAlike =
    left.data.length === right.data.length &&
    left.ends.length === right.ends.length &&
    left.ends.every((end, at) => end === right.ends[at])
  if (!isCutAlike) return isSameBytes(dag, a, b)
  if (!left.data.equals(right.data)) return false
  const others = childrenIn(right, 0, b.size)
  for (const [at, child] of childrenIn(left, 0, a.size).entries()) {
    if (!(await isSameContent(dag, child, others[at] as Content, depth + 1))) return false
  }
  return true
}

/** For two different CIDs: whether both are the same hash of plain bytes. */
function hashesProveDifference(a: Content, b: Content): boolean {
  if (codecOf(a.cid) !== Codec.raw || codecOf(b.cid) !== Codec.raw || a.cid.length !== b.cid.length) return false
  const { code } = splitMultihash(multihashOf(a.cid))
  return code !== IDENTITY && code === splitMultihash(multihashOf(b.cid)).code
}

async function isSameBytes(dag: Dag, a: Content, b: Content): Promise<boolean> {
  for (let at = 0; at < a.size; at += STEP_BYTES) {
    const [left, right] = await Promise.all([readRange(dag, a, at, STEP_BYTES), readRange(dag, b, at, STEP_BYTES)])
    if (!Buffer.concat(left).equals(Buffer.concat(right))) return false
  }
  return true
}
