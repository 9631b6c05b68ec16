// Kubo's pins of trees that keep changing: each new version is pinned, and the one before is let go.
import { CidfsError } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import type { BlockStore } from '../ipld/store.js'
import { whileHolding } from '../repo/lease.js'
import type { Repo } from '../repo/repo.js'
import { sentRootOf } from '../repo/roots.js'
import type { Kubo } from './kubo.js'
import { pushTree, releasePin } from './push.js'

export interface Version {
  /** The tree's root pointer. */
  readonly root: string
  /** Undefined if it no longer stands for a tree. */
  readonly cid: Cid | undefined
}

/**
 * Gives Kubo a version, runs `announce`, and unpins the version before. In that order, nobody is told of a tree that
 * cannot be had.
 */
export async function sendVersion<T>(
  { repo, store, kubo }: { repo: Repo; store: BlockStore; kubo: Kubo },
  { root, cid }: Version,
  signal: AbortSignal,
  announce: () => Promise<T>,
): Promise<T> {
  const previous = repo.roots.get(sentRootOf(root))
  if (cid === undefined) await repo.roots.remove(sentRootOf(root))
  else {
    await whileHolding(repo, async (hold) => {
      await hold(previous ? [cid, previous] : cid)
      // Fetching it back would show strangers the CID of a private tree.
      if (store.localSize(cid) === undefined && repo.roots.get(root) !== cid) {
        throw new CidfsError('EAGAIN', 'a later commit took its place; that one is sent next')
      }
      await pushTree(kubo, store, cid, { isPassing: true, previous, signal })
      if (cid !== previous) await repo.roots.set(sentRootOf(root), cid)
    })
  }
  try {
    return await announce()
  } finally {
    // Also after a failure, or an outage would leave a pin behind for every commit. Two trees can share one pin.
    if (previous !== undefined && !repo.roots.isSent(previous)) await releasePin(kubo, previous, signal)
  }
}
