import { CidfsError, messageOf } from '../errors.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import { mapAhead } from '../ipld/scheduling.js'
import { DirNode } from '../mfs/directory.js'
import type { Node } from '../mfs/node.js'
import { withNodeAt } from '../mfs/paths.js'
import { SymlinkNode } from '../mfs/symlink.js'
import { Tree } from '../mfs/tree.js'
import { isSnapshotsItself, listPasts } from '../session/history-paths.js'
import { withPath } from '../session/locate.js'
import type { Session } from '../session/session.js'
import { compareNames, type Name, nameFromText, quoteName } from '../unixfs/name.js'
import { describeAttributes, type NodeFacts, viewOptions } from './describe.js'

const PARALLEL_LOOKUPS = 32

export interface Row {
  readonly name: Name
  readonly cid: Cid
  /** Only in a long listing, and not for an entry that cannot be read, of which a warning tells. */
  readonly facts?: NodeFacts & { readonly nlink: number }
  readonly target?: Name | undefined
}

function rowOf(name: Name, cid: Cid, node: Node): Row {
  const { attributes, size, nlink } = node.stat()
  const target = node instanceof SymlinkNode ? node.target : undefined
  const facts = { cid: formatCid(cid), size, nlink: Math.max(1, nlink), ...describeAttributes(attributes, target) }
  return { name, cid, facts, target }
}

/** Sorted by name. Only a long listing loads the entries themselves. */
async function rowsOf(
  session: Session,
  entries: { readonly name: Name; readonly cid: Cid }[],
  open: ((name: Name, cid: Cid) => Promise<Node | undefined>) | undefined,
): Promise<Row[]> {
  entries.sort((a, b) => compareNames(a.name, b.name))
  if (open === undefined) return entries
  const describe = async ({ name, cid }: Row): Promise<Row> => {
    try {
      const node = await open(name, cid)
      if (node === undefined) throw new CidfsError('EIO', 'its directory lists it and does not hold it')
      const row = rowOf(name, cid, node)
      node.release()
      return row
    } catch (error) {
      session.log.warn(`cannot read ${quoteName(name)}: ${messageOf(error)}`)
      return { name, cid }
    }
  }
  const rows: Row[] = []
  for await (const row of mapAhead(entries, PARALLEL_LOOKUPS, describe)) rows.push(row)
  return rows
}

/** A directory's entries. Anything else lists as itself. */
export function listPath(session: Session, path: string, isLong: boolean): Promise<Row[]> {
  if (isSnapshotsItself(path)) {
    const entries = listPasts(session.repo).map(({ name, cid }) => ({ name: nameFromText(name), cid }))
    const open = async (_: Name, cid: Cid): Promise<Node> => (await Tree.open(viewOptions(session), cid)).root.hold()
    return rowsOf(session, entries, isLong ? open : undefined)
  }
  return withPath(session, path, async ({ root, names, cid }) =>
    withNodeAt(await Tree.open(viewOptions(session), root), names, async (node) => {
      if (!(node instanceof DirNode)) {
        const name = names.at(-1) ?? nameFromText(path)
        return [isLong ? rowOf(name, cid, node) : { name, cid }]
      }
      const entries: Row[] = []
      for await (const entry of node.entries()) entries.push({ name: entry.name, cid: entry.cid as Cid })
      return rowsOf(session, entries, isLong ? (name) => node.lookup(name) : undefined)
    }),
  )
}
