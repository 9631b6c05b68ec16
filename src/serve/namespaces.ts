// What each directory of a mount shows.
import { relative } from 'node:path'
import { CidfsError } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import type { Node } from '../mfs/node.js'
import { nodeAt } from '../mfs/paths.js'
import { Tree } from '../mfs/tree.js'
import { whileHolding } from '../repo/lease.js'
import { MFS_ROOT } from '../repo/roots.js'
import { holdCommitted, holdSnapshotPath, isSnapshotPath } from '../session/history-paths.js'
import { rootOfKey } from '../session/key-trees.js'
import { locate } from '../session/locate.js'
import type { Owner } from '../session/owner.js'
import type { Session } from '../session/session.js'
import { type IpfsPath, parsePath, resolvePath } from '../unixfs/path.js'
import { IpfsDirectory } from '../vfs/ipfs-directory.js'
import { IpnsDirectory } from '../vfs/ipns-directory.js'
import { SnapshotsDirectory } from '../vfs/snapshots-directory.js'
import { FixedDirectory, type Inode } from '../vfs/virtual.js'
import { nameService } from './name-service.js'
import { snapshotService } from './snapshot-service.js'

async function openNamespaces(owner: Owner, pathToIpfs: string): Promise<{ ipfs: Inode; ipns: Inode; mfs: Inode }> {
  const options = owner.session.treeOptions()
  return {
    ipfs: new IpfsDirectory(options, () => owner.session.repo.pins.list()),
    ipns: new IpnsDirectory(nameService(owner), pathToIpfs, options.lens.user),
    mfs: (await owner.tree(MFS_ROOT)).tree.root.hold(),
  }
}

/** One directory that holds ipfs/, ipns/, mfs/ and snapshots/. */
export async function combinedRoot(owner: Owner): Promise<Inode> {
  const options = owner.session.treeOptions()
  const snapshots = new SnapshotsDirectory(options, snapshotService(owner.session.repo))
  return new FixedDirectory({ ...(await openNamespaces(owner, '../ipfs')), snapshots }, options.lens.user)
}

/** The three, for the directories given in the order ipfs, ipns, mfs. */
export async function separateRoots(owner: Owner, [ipfsAt = '', ipnsAt = '']: readonly string[]): Promise<Inode[]> {
  const { ipfs, ipns, mfs } = await openNamespaces(owner, relative(ipnsAt, ipfsAt))
  return [ipfs, ipns, mfs]
}

/** What --root names. */
export type RootPath = IpfsPath | { readonly namespace: 'snapshots'; readonly text: string }

export const parseRoot = (text: string): RootPath =>
  isSnapshotPath(text) ? { namespace: 'snapshots', text } : parsePath(text)

/** The root pointer of the writable tree that a path is in, if it is in one. */
export async function rootPointerOf(session: Session, path: RootPath): Promise<string | undefined> {
  if (path.namespace === 'ipfs' || path.namespace === 'snapshots') return undefined
  return path.namespace === 'mfs' ? MFS_ROOT : rootOfKey(session, path.name)
}

export async function writableRoot(owner: Owner, root: string, path: RootPath): Promise<Inode> {
  owner.mountedRoot = root
  return onlyDirectory(await nodeAt((await owner.tree(root)).tree, 'names' in path ? path.names : []))
}

/** A path's tree as it is now. `hold` keeps it from collection. */
export async function frozenRoot(session: Session, path: RootPath, hold: (cid: Cid) => Promise<void>): Promise<Inode> {
  // The rest of the tree is held only while the path is followed.
  const cid = await whileHolding(session.repo, async (holdRoot) => {
    const { root, names } = await (path.namespace === 'snapshots'
      ? holdSnapshotPath(session.repo, path.text, holdRoot)
      : path.namespace === 'ipfs'
        ? locate(session, path)
        : holdCommitted(session.repo, holdRoot, () => locate(session, path)))
    const found = await resolvePath(session.dag, root, names)
    await hold(found.cid)
    return found.cid
  })
  return onlyDirectory((await Tree.open({ ...session.treeOptions(), readOnly: true }, cid)).root.hold())
}

function onlyDirectory(node: Node): Node {
  if (node.storedType !== 'directory')
    throw new CidfsError('ENOTDIR', `--root names a ${node.storedType}, not a directory`)
  return node
}
