import { CidfsError, errnoOf, messageOf } from '../errors.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import { pacer } from '../ipld/scheduling.js'
import { labelOfRoot, pathOfRoot } from '../names/own-records.js'
import type { Version } from '../repo/history.js'
import { nameOfVersion } from '../session/history-paths.js'
import { formatTime } from '../session/history-times.js'
import { requireWritable } from '../session/key-trees.js'
import { parseTarget } from '../session/locate.js'
import { askOwner, type Target } from '../session/owner-methods.js'
import type { Session } from '../session/session.js'
import { quoteName } from '../unixfs/name.js'
import { PathFollower } from '../unixfs/path-follower.js'
import { quoteIfOdd } from '../unixfs/quote.js'
import { viewOptions } from './describe.js'
import { type DiffOptions, diffTrees } from './diff.js'

const CHANGES_NAMED = 3
/** Summaries stop after this many, which are what anybody reads, so that a long log is quick. */
const SUMMARIES = 200

/** An element of what `cidfs log --json` prints. */
export interface LogEntry {
  /** In ISO 8601. */
  readonly time: string
  /** The version's name in /snapshots. */
  readonly version: string
  /** Of the path. Null if it was removed. */
  readonly cid: string | null
  /** For people to read. */
  readonly summary: string
}

/** A version in which a path changed. */
export interface Step {
  readonly version: Version
  readonly cid: Cid | undefined
  /** The version before, and what the path was in it. Undefined for the oldest. */
  readonly previous: { readonly version: Version; readonly cid: Cid | undefined } | undefined
}

export const quoteTarget = ({ root, names }: Target): string => quoteName([pathOfRoot(root), ...names].join('/'))

/** The place that a path names in a tree with a history. */
export async function targetOf(session: Session, path: string): Promise<Target> {
  const rule = 'only /mfs and /ipns/KEY have a history'
  if (!/^(\/+(mfs|ipns)(\/|$)|ipns:)/.test(path)) {
    const meant = /\/(mfs|ipns)(\/.*)?$/s.exec(`/${path}`)?.[0]
    throw new CidfsError(
      'EROFS',
      `${rule}, and not ${JSON.stringify(path)}${meant ? `; try ${JSON.stringify(meant)}` : ''}`,
    )
  }
  const { root, names } = parseTarget(path)
  const label = labelOfRoot(root)
  if (label !== undefined && (await session.names.keys.find(label)) === undefined) {
    throw new CidfsError('EROFS', `${rule}, and ${JSON.stringify(label)} is none of the keys in \`cidfs key ls\``)
  }
  return { root: await requireWritable(session, root), names }
}

/** Runs `use` on the changes of a path, newest first and unsaved ones included. The versions are held meanwhile. */
export async function withSteps<T>(
  session: Session,
  target: Target,
  use: (steps: AsyncGenerator<Step>) => Promise<T>,
): Promise<T> {
  const { history, blocks } = session.repo
  await askOwner(session, 'commit', target.root).catch((error) => {
    // Whoever meets damage wants the earlier versions most.
    if (errnoOf(error) !== 'EIO') throw error
    session.log.warn(`the latest changes are not listed: ${messageOf(error)}`)
  })
  return blocks.withLease(async (hold) => {
    const listed = new Set(history.of(target.root).map(({ cid }) => cid))
    await hold([...listed])
    // A collection may have dropped some before they were held.
    return use(
      stepsOf(
        session,
        target,
        history.of(target.root).filter(({ cid }) => listed.has(cid)),
      ),
    )
  })
}

async function* stepsOf({ dag }: Session, { names }: Target, versions: readonly Version[]): AsyncGenerator<Step> {
  const follower = new PathFollower(dag, names)
  const pace = pacer()
  let later: Step['previous']
  for (const version of versions) {
    const state = { version, cid: await follower.cidIn(version.cid) }
    if (later !== undefined && later.cid !== state.cid) yield { ...later, previous: state }
    later = state
    await pace()
  }
  if (later?.cid !== undefined) yield { ...later, previous: undefined }
}

export interface LogOptions {
  /** List no more than this many. */
  readonly limit?: number | undefined
  /** Summarise every version, and not only the newest. */
  readonly full?: boolean | undefined
}

export async function logOfPath(session: Session, path = '/mfs', options: LogOptions = {}): Promise<LogEntry[]> {
  const { limit = Infinity, full = false } = options
  if (!(limit >= 1)) throw new CidfsError('EINVAL', `the limit must be at least 1, not ${limit}`)
  const target = await targetOf(session, path)
  const view = viewOptions(session)
  return withSteps(session, target, async (steps) => {
    const entries: LogEntry[] = []
    for await (const step of steps) {
      const { version, cid } = step
      const summary = await summaryOf(view, step, full || entries.length < SUMMARIES)
      const time = formatTime(version.time)
      entries.push({
        time,
        version: nameOfVersion(version, time),
        cid: cid ? formatCid(cid) : null,
        summary,
      })
      if (entries.length >= limit) break
    }
    if (entries.length > 0 || target.names.length === 0) return entries
    throw neverSeen(session, target)
  })
}

export function neverSeen({ repo }: Session, target: Target): CidfsError {
  const oldest = repo.history.of(target.root).at(-1)
  const since = oldest ? `; the versions begin at ${formatTime(oldest.time)}` : ''
  return new CidfsError('ENOENT', `there is no ${quoteTarget(target)} in any version${since}`)
}

async function summaryOf(view: DiffOptions, { cid, previous }: Step, isDetailed: boolean): Promise<string> {
  if (previous === undefined) return 'oldest version'
  if (cid === undefined) return 'deleted'
  if (previous.cid === undefined) return 'added'
  if (!isDetailed) return 'changed'
  const named: string[] = []
  try {
    for await (const { kind, path } of diffTrees(view, previous.cid, cid)) {
      if (named.length === CHANGES_NAMED) return `${named.join(', ')} and more`
      if (path === '.' && kind === 'M') return 'modified'
      named.push(path === '.' ? 'attributes' : `${kind} ${quoteIfOdd(path)}`)
    }
  } catch (error) {
    view.log.warn(messageOf(error))
    return 'changed'
  }
  return named.join(', ') || 'directory times or hard links'
}
