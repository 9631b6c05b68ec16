import { whileHolding } from '../repo/lease.js'
import { withPath } from '../session/locate.js'
import type { Session } from '../session/session.js'
import { loadNode, type StoredNode } from '../unixfs/node.js'

export interface Held {
  readonly node: StoredNode
  release(): Promise<void>
}

/** The node that a path leads to, which collection leaves alone until it is released. */
export function holdPath(session: Session, path: string): Promise<Held> {
  return new Promise((succeed, fail) => {
    const holding = whileHolding(session.repo, async (hold) => {
      // Neither the rest of its tree is kept, nor what the program stores meanwhile.
      const cid = await withPath(session, path, (found) => hold(found.cid).then(() => found.cid))
      const node = await loadNode(session.dag, cid)
      await new Promise<void>((end) => {
        const release = (): Promise<void> => {
          end()
          return holding
        }
        succeed({ node, release })
      })
    })
    holding.catch(fail)
  })
}
