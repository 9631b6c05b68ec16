import type { Cid } from '../ipld/cid.js'
import type { Dag } from './dag.js'
import { findEntry } from './directory.js'
import type { Name } from './name.js'
import { isDirectory, loadNode } from './node.js'

/** What a path leads to, which is not loaded. Undefined if it leads nowhere. */
export async function cidAt(dag: Dag, root: Cid, names: readonly Name[]): Promise<Cid | undefined> {
  let cid: Cid | undefined = root
  for (const name of names) {
    const node = await loadNode(dag, cid)
    cid = isDirectory(node) ? (await findEntry(dag, node, name))?.cid : undefined
    if (cid === undefined) break
  }
  return cid
}
