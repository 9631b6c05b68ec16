// What commands can ask of the repo's owner about the past.

import type { Cid } from '../ipld/cid.js'
import type { Name } from '../unixfs/name.js'
import { commitPath } from './commit-path.js'
import { holdCommitted } from './history-paths.js'
import { requireWritable } from './key-trees.js'
import type { Owner } from './owner.js'

export interface RestoreRequest {
  readonly root: string
  readonly names: readonly Name[]
  /** An earlier state of the first `depth` of those names. The caller holds a lease on it. */
  readonly from: Cid
  readonly depth: number
}

export interface HistoryMethods {
  /**
   * Makes a path what it is in an earlier state, where it must exist, and commits. Returns the path's CID, and the
   * tree's root from before, which is a version.
   */
  restore(request: RestoreRequest): Promise<{ readonly cid: Cid; readonly before: Cid }>
}

export const historyMethods = (owner: Owner): HistoryMethods => ({
  async restore(request) {
    return owner.session.repo.blocks.withLease(async (hold) => {
      // The caller's lease ends if it is killed, and this goes on.
      await hold(request.from)
      const { Restoration } = await import('./history-restore.js')
      const durable = await owner.tree(await requireWritable(owner.session, request.root))
      const { root: before } = await holdCommitted(owner.session.repo, hold, async () => ({
        root: await commitPath(durable, request.names),
      }))
      const restoration = new Restoration(owner, durable.tree)
      const restoring = durable.together(() => restoration.run(request, before))
      // Telling the mounts can take seconds, which the commit does not wait for.
      const notifying = restoring.catch(() => {}).then(() => restoration.notify())
      const [cid] = await Promise.all([restoring, restoring.then(() => commitPath(durable, request.names))]).finally(
        () => notifying,
      )
      return { cid, before }
    })
  },
})
