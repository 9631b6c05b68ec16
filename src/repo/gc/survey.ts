import type { Cid } from '../../ipld/cid.js'
import { isCachePack } from '../pack-format.js'
import type { Repo } from '../repo.js'
import { Marks } from './marks.js'
import { ownTrees, pinnedTrees } from './trees.js'

/** What the bytes in the packs are for. A block counts once, under the first that it is. */
export interface Survey {
  /** The writable trees. */
  readonly own: number
  /** Pins, snapshots, shares and images. */
  readonly pinned: number
  /** What only old versions have. */
  readonly history: number
  readonly cache: number
  readonly garbage: number
}

/** The bytes in the packs, as far as the index and this process know. It reads nothing. */
export function packBytes({ index: { coverage }, blocks }: Repo): { own: number; cache: number } {
  const bytes = { own: blocks.own.pendingBytes, cache: blocks.cached.pendingBytes }
  for (const pack of coverage.packs) bytes[isCachePack(pack) ? 'cache' : 'own'] += coverage.endOf(pack)
  return bytes
}

/** Walks every tree. Undefined if that takes longer than `patienceMs`, or a tree is damaged. */
export async function survey(repo: Repo, journalled: readonly Cid[], patienceMs: number): Promise<Survey | undefined> {
  const deadline = performance.now() + patienceMs
  const marks = new Marks(repo)
  const sums: number[] = []
  for (const trees of [
    [...ownTrees(repo), ...journalled],
    pinnedTrees(repo),
    repo.history.all().map(({ cid }) => cid),
  ]) {
    const before = marks.bytes
    if (!(await marks.add(trees, { shouldStop: () => performance.now() > deadline }).catch(() => false)))
      return undefined
    sums.push(marks.bytes - before)
  }
  const [own = 0, pinned = 0, history = 0] = sums
  const { coverage } = repo.index
  const cache = coverage.packs
    .filter(isCachePack)
    .reduce((sum, pack) => sum + coverage.endOf(pack) - marks.liveIn(pack).bytes, 0)
  return { own, pinned, history, cache, garbage: Math.max(0, repo.space.used() - marks.bytes - cache) }
}
