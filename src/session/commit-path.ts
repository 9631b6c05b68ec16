import type { Cid } from '../ipld/cid.js'
import type { DurableTree } from '../mfs/commit.js'
import { cidAt } from '../unixfs/cid-at.js'
import type { Name } from '../unixfs/name.js'

/** Commits for one path, to which a file elsewhere that cannot be stored is of no account. Returns the root. */
export function commitPath(durable: DurableTree, names: readonly Name[]): Promise<Cid> {
  return durable.commit().catch(async (error) => {
    await durable.checkpoint()
    const { committed, tree } = durable
    const node = await tree.find(names)
    const present = node && (node.saved?.cid ?? 'unsaved')
    node?.release()
    if (committed && present === (await cidAt(tree.dag, committed, names))) return committed
    throw error
  })
}
