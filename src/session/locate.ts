// From the paths that users write to CIDs and to places in writable trees.
import { CidfsError } from '../errors.js'
import { type Cid, parseCid } from '../ipld/cid.js'
import type { Resolution } from '../names/names.js'
import { pathOfTree, treeRootOf } from '../names/own-records.js'
import { MFS_ROOT } from '../repo/roots.js'
import { type Name, nameFromText } from '../unixfs/name.js'
import { type IpfsPath, parsePath, resolvePath } from '../unixfs/path.js'
import { holdCommitted, holdSnapshotPath, isSnapshotPath } from './history-paths.js'
import { rootOfKey } from './key-trees.js'
import { isKuboPath, resolveKuboPath } from './kubo-path.js'
import { askOwner, type Target } from './owner-methods.js'
import type { Session } from './session.js'

/** An immutable path. */
export interface Located {
  readonly root: Cid
  readonly names: readonly Name[]
}

/** What a name stands for at this moment. A local key's directory is committed first. */
export async function resolveName(session: Session, name: string): Promise<Resolution> {
  const root = await rootOfKey(session, name)
  if (root === undefined) return session.names.resolve(name)
  return { path: pathOfTree(await askOwner(session, 'commit', root)), ttlMs: 0 }
}

/** Where a path leads at this moment. A path in a writable tree is committed first. */
export async function locate(session: Session, path: IpfsPath): Promise<Located> {
  if (path.namespace === 'ipfs') return { root: path.cid, names: path.names }
  const { names } = path
  const inTree = async (root: string): Promise<Located> => ({
    root: await askOwner(session, 'commitPath', { root, names }),
    names,
  })
  if (path.namespace === 'mfs') return inTree(MFS_ROOT)
  const tree = await rootOfKey(session, path.name)
  if (tree !== undefined) return inTree(tree)
  const [root = '', ...below] = (await session.names.resolve(path.name)).path.slice('/ipfs/'.length).split('/')
  return { root: parseCid(root), names: [...below.map(nameFromText), ...path.names] }
}

/** Runs `use` on what a path leads to, which collection leaves alone meanwhile, as it does all that `use` stores. */
export async function withPath<T>(
  session: Session,
  text: string,
  use: (found: Located & { readonly cid: Cid }) => Promise<T>,
): Promise<T> {
  const path = isKuboPath(text) ? await resolveKuboPath(session, text) : isSnapshotPath(text) ? text : parsePath(text)
  return session.repo.blocks.withLease(async (hold) => {
    const { root, names } = await (typeof path === 'string'
      ? holdSnapshotPath(session.repo, path, hold)
      : holdCommitted(session.repo, hold, () => locate(session, path)))
    const cid = names.length === 0 ? root : (await resolvePath(session.dag, root, names)).cid
    return use({ root, names, cid })
  })
}

/** A destination that ends with a slash, or is a root, is a directory to hold what is put there. */
export const isHolder = (text: string): boolean => text.endsWith('/') || parsePath(text).names.length === 0

/** The entry that a destination names, or within a holder the entry `name`. */
export function parseTarget(text: string, name?: Name): Target {
  const path = isSnapshotPath(text) ? undefined : parsePath(text)
  if (path === undefined || path.namespace === 'ipfs') {
    throw new CidfsError('EROFS', `${JSON.stringify(text)} is not a path under /mfs, or under /ipns/KEY`)
  }
  const root = path.namespace === 'mfs' ? MFS_ROOT : treeRootOf(path.name)
  return { root, names: isHolder(text) && name !== undefined ? [...path.names, name] : path.names }
}
