// The names under /snapshots: those that users gave, and the times of the automatic versions.
import { CidfsError } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { labelOfRoot, pathOfRoot, treeRootOf } from '../names/own-records.js'
import type { History, Version } from '../repo/history.js'
import type { Repo } from '../repo/repo.js'
import { MFS_ROOT } from '../repo/roots.js'
import type { Shelf } from '../repo/shelf.js'
import { type Name, nameFromText, quoteName } from '../unixfs/name.js'
import { parsePath } from '../unixfs/path.js'
import { formatTime, parseTime } from './history-times.js'

const SNAPSHOT_PATH = /^\/+snapshots(?:\/+([^/]*)(.*))?$/s
const VERSION_NAME = /^(?:.+@)?\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z$/
const MAX_NAMES_SHOWN = 5
/** Another machine's idea of now. */
const CLOCK_SLACK_MS = 60_000

/** A snapshot or a version. */
export interface Past {
  /** As in /snapshots. */
  readonly name: string
  readonly cid: Cid
  /** The place in a writable tree that it was taken of, if it was. */
  readonly origin: { readonly root: string; readonly names: readonly Name[] } | undefined
}

type Hold = (cid: Cid) => Promise<void>

/** What this needs of a repo. */
interface Records {
  readonly snapshots: Shelf
  readonly history: History
}

export const isSnapshotPath = (text: string): boolean => SNAPSHOT_PATH.test(text)
export const isSnapshotsItself = (text: string): boolean => /^\/+snapshots\/*$/.test(text)
export const isVersionName = (name: string): boolean => VERSION_NAME.test(name)

export function nameOfVersion({ root, time }: Version, formatted = formatTime(time)): string {
  return root === MFS_ROOT ? formatted : `${labelOfRoot(root) ?? root}@${formatted}`
}

export const pastOfVersion = (version: Version): Past => ({
  name: nameOfVersion(version),
  cid: version.cid,
  origin: { root: version.root, names: [] },
})

/** For messages about a name that is not there. */
export function whatSnapshotsThereAre({ snapshots }: Records): string {
  const names = snapshots
    .list()
    .sort((a, b) => b.time - a.time)
    .map(({ name }) => quoteName(nameFromText(name)))
  if (names.length === 0) return 'there are no snapshots'
  const more =
    names.length > MAX_NAMES_SHOWN ? ` and ${names.length - MAX_NAMES_SHOWN} more in \`cidfs snapshot ls\`` : ''
  return `the snapshots are ${names.slice(0, MAX_NAMES_SHOWN).join(', ')}${more}`
}

/** A snapshot by its name, or else the version that was current at a time: of `root`, or with `KEY@` of that key. */
export function findPast(repo: Records, text: string, root = MFS_ROOT, now = Date.now()): Past {
  const snapshot = repo.snapshots.get(text)
  if (snapshot !== undefined) {
    return { name: text, cid: snapshot.cid, origin: (snapshot.note as Pick<Past, 'origin'> | undefined)?.origin }
  }
  const at = text.lastIndexOf('@')
  const time = parseTime(text.slice(at + 1), now)
  if (time === undefined) {
    const fault = `${quoteName(nameFromText(text))} is not a snapshot, a time such as ${formatTime(now).slice(0, 16)}Z, or an age such as 10m`
    throw new CidfsError('ENOENT', `${fault}; ${whatSnapshotsThereAre(repo)}`)
  }
  return pastOfVersion(versionAt(repo, at < 0 ? root : treeRootOf(text.slice(0, at)), time))
}

function versionAt({ history }: Records, root: string, time: number): Version {
  const versions = history.roots().includes(root) ? history.of(root) : []
  const [newest, oldest] = [versions[0], versions.at(-1)]
  if (newest === undefined || oldest === undefined)
    throw new CidfsError('ENOENT', `${pathOfRoot(root)} has no versions`)
  const found = versions.find((version) => version.time <= time)
  if (found !== undefined && time <= Math.max(Date.now(), newest.time) + CLOCK_SLACK_MS) return found
  const fault = `${formatTime(time)} is ${found ? 'in the future' : `before the oldest version of ${pathOfRoot(root)}`}`
  throw new CidfsError(
    'ENOENT',
    `${fault}; the versions run from ${formatTime(oldest.time)} to ${formatTime(newest.time)}`,
  )
}

/** What `find` gives, held. It is asked again afterwards, since a collection may have dropped its answer meanwhile. */
export async function holdFound<T extends { readonly cid: Cid }>(hold: Hold, find: () => T | Promise<T>): Promise<T> {
  for (let held: Cid | undefined; ; ) {
    const found = await find()
    if (found.cid === held) return found
    await hold(found.cid)
    held = found.cid
  }
}

/** The root that `commit` gives, held. It commits again if a collection has dropped that version before it was held. */
export async function holdCommitted<T extends { readonly root: Cid }>(
  { history, space }: Pick<Repo, 'history' | 'space'>,
  hold: Hold,
  commit: () => Promise<T>,
): Promise<T> {
  for (;;) {
    const collectedAt = space.collectedAt()
    const found = await commit()
    await hold(found.root)
    if (space.collectedAt() === collectedAt || history.all().some(({ cid }) => cid === found.root)) return found
  }
}

/** Where `/snapshots/NAME/…` leads. Its root is held. */
export async function holdSnapshotPath(
  repo: Records,
  text: string,
  hold: Hold,
): Promise<{ readonly root: Cid; readonly names: readonly Name[] }> {
  const [, name = '', below = ''] = SNAPSHOT_PATH.exec(text) ?? []
  if (name === '')
    throw new CidfsError('EINVAL', `write /snapshots/NAME or /snapshots/TIME; ${whatSnapshotsThereAre(repo)}`)
  const names = namesBelow(text, below)
  const now = Date.now()
  return { root: (await holdFound(hold, () => findPast(repo, name, MFS_ROOT, now))).cid, names }
}

function namesBelow(text: string, below: string): readonly Name[] {
  try {
    return parsePath(`/mfs${below}`).names
  } catch {
    throw new CidfsError('EINVAL', `${JSON.stringify(text)} climbs out of its root`)
  }
}

/** All that /snapshots lists. */
export function listPasts({ snapshots, history }: Records): { readonly name: string; readonly cid: Cid }[] {
  const versions = history.all().map((version) => ({ name: nameOfVersion(version), cid: version.cid }))
  return [...snapshots.list(), ...versions]
}
