import { CidfsError, errnoOf } from '../errors.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import { MFS_ROOT } from '../repo/roots.js'
import { findPast, isSnapshotPath, isVersionName, type Past, whatSnapshotsThereAre } from '../session/history-paths.js'
import { formatTime } from '../session/history-times.js'
import { rootOfKey } from '../session/key-trees.js'
import { isKuboPath } from '../session/kubo-path.js'
import { withPath } from '../session/locate.js'
import type { Session } from '../session/session.js'
import { isPosixName, MAX_NAME_BYTES, type Name, nameFromText, quoteName } from '../unixfs/name.js'
import { loadNode } from '../unixfs/node.js'
import { parsePath } from '../unixfs/path.js'

/** An element of what `cidfs snapshot ls --json` prints. */
export interface Snapshot {
  readonly name: string
  /** In ISO 8601. */
  readonly time: string
  readonly cid: string
  /** The path that it was taken of, as that was written. */
  readonly path: string
  /** The space that it alone holds, if that was asked for. */
  readonly bytes?: number
}

interface Note extends Pick<Past, 'origin'> {
  readonly path: string
}

const quote = (name: string): string => quoteName(nameFromText(name))

function checkName(name: string): void {
  if (!isPosixName(nameFromText(name))) {
    const rule = `it names a directory, so it has 1 to ${MAX_NAME_BYTES} bytes and no slash, and is not . or ..`
    throw new CidfsError('EINVAL', `${quote(name.slice(0, MAX_NAME_BYTES + 1))} cannot name a snapshot: ${rule}`)
  }
  if (isVersionName(name)) {
    throw new CidfsError('EINVAL', `${quote(name)} cannot name a snapshot: automatic versions have such names`)
  }
}

function checkFree({ repo }: Session, name: string): void {
  const taken = repo.snapshots.get(name)
  if (taken === undefined) return
  const fault = `there is a snapshot ${quote(name)} already, of ${formatTime(taken.time)}`
  throw new CidfsError('EEXIST', `${fault}; choose another name, or remove it with \`cidfs snapshot rm\``)
}

async function originOf(session: Session, text: string, names: readonly Name[]): Promise<Past['origin']> {
  if (isKuboPath(text)) return undefined
  if (isSnapshotPath(text)) {
    const { origin } = findPast(session.repo, text.split('/').filter(Boolean)[1] as string)
    return origin && { root: origin.root, names: [...origin.names, ...names] }
  }
  const path = parsePath(text)
  if (path.namespace === 'ipfs') return undefined
  const root = path.namespace === 'mfs' ? MFS_ROOT : await rootOfKey(session, path.name)
  return root === undefined ? undefined : { root, names: path.names }
}

/** Keeps a path's tree, with its unsaved writes, under a name. It fetches no more of the tree than its top. */
export async function addSnapshot(session: Session, name: string, path = '/mfs'): Promise<Cid> {
  checkName(name)
  checkFree(session, name)
  return withPath(session, path, async ({ cid, names }) => {
    await loadNode(session.dag, cid)
    const note: Note = { path, origin: await originOf(session, path, names) }
    await session.repo.snapshots.put(name, cid, { note }).catch((error) => {
      if (errnoOf(error) === 'EEXIST') checkFree(session, name)
      throw error
    })
    return cid
  })
}

export async function removeSnapshot({ repo }: Session, name: string): Promise<void> {
  if (await repo.snapshots.remove(name)) return
  const hint = isVersionName(name) ? 'automatic versions go with `cidfs gc`' : whatSnapshotsThereAre(repo)
  throw new CidfsError('ENOENT', `there is no snapshot ${quote(name)}; ${hint}`)
}

/** Oldest first. */
export async function describeSnapshots(session: Session, withSizes: boolean): Promise<Snapshot[]> {
  const snapshots = session.repo.snapshots.list().sort((a, b) => a.time - b.time)
  const trees = snapshots.map(({ cid }) => cid)
  const sizes = withSizes ? await (await import('./snapshot-sizes.js')).exclusiveSizes(session, trees) : undefined
  return snapshots.map(({ name, time, cid, note }, at) => ({
    name,
    time: formatTime(time),
    cid: formatCid(cid),
    path: (note as Note | undefined)?.path ?? `/ipfs/${formatCid(cid)}`,
    ...(sizes && { bytes: sizes[at] as number }),
  }))
}
