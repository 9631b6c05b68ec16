import { type Cid, formatCid } from '../ipld/cid.js'
import { requireWritable } from '../session/key-trees.js'
import { isHolder, parseTarget } from '../session/locate.js'
import { askOwner } from '../session/owner-methods.js'
import type { Session } from '../session/session.js'
import type { Name } from '../unixfs/name.js'

export interface Destination {
  /** A path under /mfs or /ipns/KEY at which to put the tree too. */
  readonly to?: string | undefined
  /** Replace what is there. */
  readonly force?: boolean | undefined
  /** The tree's name, should `to` be a directory to hold it. By default, its CID. */
  readonly name?: Name | undefined
}

/** Builds a tree safe from collection, grafts it if asked, and pins it. A failure leaves /mfs and the pins as they were. */
export async function importTree(session: Session, destination: Destination, build: () => Promise<Cid>): Promise<Cid> {
  const { to, force = false, name } = destination
  // A wrong path is reported before the long work.
  if (to !== undefined) await requireWritable(session, parseTarget(to).root)
  // A tree that goes inside a directory under its CID has no name yet.
  if (to !== undefined && !force && (name !== undefined || !isHolder(to))) {
    await askOwner(session, 'checkFree', parseTarget(to, name))
  }
  return session.repo.blocks.withLease(async () => {
    const cid = await build()
    if (to !== undefined) {
      await askOwner(session, 'graft', { ...parseTarget(to, name ?? formatCid(cid)), cid, replace: force })
    }
    await session.repo.pins.add(cid)
    return cid
  })
}
