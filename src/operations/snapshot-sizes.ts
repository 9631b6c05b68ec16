import { type Cid, inlineBlockOf, multihashOf } from '../ipld/cid.js'
import { linksOf, mayHaveLinks } from '../ipld/links.js'
import { pacer } from '../ipld/scheduling.js'
import { MFS_ROOT } from '../repo/roots.js'
import { askOwner } from '../session/owner-methods.js'
import type { Session } from '../session/session.js'

/** In place of a snapshot's index, for a block that something else keeps too. */
const SHARED = -1
/** One Map holds at most 2^24 entries. */
const MAPS = 64

/**
 * For each tree, the bytes of the local blocks that no other of them, and no root, pin, share or image keeps. Automatic
 * versions do not count, since they give way. It reads every local block that has links.
 */
export async function exclusiveSizes(session: Session, trees: readonly Cid[]): Promise<number[]> {
  const { blocks, roots, pins, shares, images } = session.repo
  const sizes = trees.map(() => 0)
  const keepers = Array.from({ length: MAPS }, () => new Map<string, number>())
  const pace = pacer()

  const claim = async (top: Cid, claimant: number): Promise<void> => {
    const pending: [Cid, number][] = [[top, claimant]]
    for (let next = pending.pop(); next !== undefined; next = pending.pop()) {
      const [cid, by] = next
      const key = multihashOf(cid)
      const map = keepers[key.charCodeAt(key.length - 1) % MAPS] as Map<string, number>
      const previous = map.get(key)
      const size = previous === by || previous === SHARED ? undefined : blocks.localSize(cid)
      if (size === undefined) continue
      const keeper = previous === undefined ? by : SHARED
      map.set(key, keeper)
      const stored = inlineBlockOf(cid) === undefined ? size : 0
      if (previous !== undefined) sizes[previous] = (sizes[previous] as number) - stored
      if (keeper !== SHARED) sizes[keeper] = (sizes[keeper] as number) + stored
      const block = mayHaveLinks(cid) ? await blocks.tryGet(cid) : undefined
      for (const link of block ? await linksOf(cid, block).catch(() => []) : []) pending.push([link, keeper])
      await pace()
    }
  }

  return blocks.withLease(async (hold) => {
    const present = await askOwner(session, 'commit', MFS_ROOT)
    const others = [present, ...roots.list().values(), ...pins.list(), ...shares.trees(), ...images.trees()]
    await hold([...others, ...trees])
    for (const cid of others) await claim(cid, SHARED)
    for (const [index, cid] of trees.entries()) await claim(cid, index)
    return sizes
  })
}
