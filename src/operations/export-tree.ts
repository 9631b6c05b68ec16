import type { Schema } from '../config/settings.js'
import type { Cid } from '../ipld/cid.js'
import type { BlockStore } from '../ipld/store.js'
import type { TreeOptions } from '../mfs/tree.js'
import type { Session } from '../session/session.js'
import { Dag } from '../unixfs/dag.js'

/**
 * For reading all of a tree, as the schema shows it. The first block that is not here has the rest fetched in bulk,
 * so a tree that is here costs nothing more.
 */
export function wholeTreeOptions(session: Session, root: Cid, schema: Schema): TreeOptions {
  const { store } = session.dag
  let fetching: Promise<void> | undefined
  const eager: BlockStore = {
    getNow: (cid) => store.getNow?.(cid),
    localSize: (cid) => store.localSize(cid),
    put: (cid, bytes) => store.put(cid, bytes),
    async get(cid, signal) {
      if (store.localSize(cid) === undefined) {
        fetching ??= store.fetchAhead?.(root, 'all')
        await fetching
      }
      return store.get(cid, signal)
    },
  }
  return { ...session.treeOptions(schema), dag: new Dag(eager) }
}
