import { CidfsError } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { findPast, holdFound, nameOfVersion, type Past, pastOfVersion } from '../session/history-paths.js'
import { askOwner, type Target } from '../session/owner-methods.js'
import type { Session } from '../session/session.js'
import { cidAt } from '../unixfs/cid-at.js'
import { nameFromText, quoteName } from '../unixfs/name.js'
import { viewOptions } from './describe.js'
import { diffTrees } from './diff.js'
import { neverSeen, quoteTarget, type Step, targetOf, withSteps } from './log.js'

/** Versions that are closer than this, and only remove things, are taken for the work of one `rm -r`. */
const ONE_REMOVAL_MS = 30_000

export interface Restored<C = Cid> {
  /** Undefined if undoing removed the path. */
  readonly cid: C
  /** The snapshot or version that it came from, as named in /snapshots. */
  readonly from: string
  /** The version from just before, if the tree has changed. */
  readonly previous: string | undefined
}

/** Puts a path back as it was in a snapshot, at a time, or an age ago. */
export async function restorePath(session: Session, path: string, version: string): Promise<Restored> {
  const now = Date.now()
  const target = await targetOf(session, path)
  return session.repo.blocks.withLease(async (hold) => {
    const past = await holdFound(hold, () => findPast(session.repo, version, target.root, now))
    const depth = depthIn(past, target)
    if ((await cidAt(session.dag, past.cid, target.names.slice(depth))) === undefined) {
      throw await absentFrom(session, past, target)
    }
    return putBack(session, target, past, depth)
  })
}

/** Takes back the last change of a path. */
export async function undoChange(session: Session, path: string): Promise<Restored<Cid | undefined>> {
  const target = await targetOf(session, path)
  return withSteps(session, target, async (steps) => {
    let step: Step | undefined = (await steps.next()).value
    if (step === undefined) throw neverSeen(session, target)
    if (await onlyRemoves(session, step)) {
      for await (const earlier of steps) {
        if (step.version.time - earlier.version.time > ONE_REMOVAL_MS || !(await onlyRemoves(session, earlier))) break
        step = earlier
      }
    }
    if (step.previous === undefined) {
      const since = nameOfVersion(step.version)
      throw new CidfsError('ENOENT', `${quoteTarget(target)} has not changed since the oldest version, ${since}`)
    }
    const past = pastOfVersion(step.previous.version)
    if (step.previous.cid !== undefined) return putBack(session, target, past, 0)
    const before = await askOwner(session, 'commitPath', target)
    await askOwner(session, 'remove', target)
    return { cid: undefined, from: past.name, previous: nameOfState(session, target, before) }
  })
}

async function onlyRemoves(session: Session, { cid, previous }: Step): Promise<boolean> {
  if (previous?.cid === undefined) return false
  if (cid === undefined) return true
  let removes = false
  for await (const { kind } of diffTrees(viewOptions(session), previous.cid, cid)) {
    if (kind !== 'D') return false
    removes = true
  }
  return removes
}

async function putBack(session: Session, target: Target, past: Past, depth: number): Promise<Restored> {
  const { cid, before } = await askOwner(session, 'restore', { ...target, from: past.cid, depth })
  if (cid !== (await cidAt(session.dag, past.cid, target.names.slice(depth)))) {
    const causes = 'it was written to meanwhile, or was made with another profile or schema'
    session.log.warn(`${quoteTarget(target)} is restored, with another CID than it had: ${causes}`)
  }
  return { cid, from: past.name, previous: nameOfState(session, target, before) }
}

/** The last time at which the tree had this root, unless it has it still. */
function nameOfState({ repo }: Session, { root }: Target, cid: Cid): string | undefined {
  const version = repo.history.of(root).find((candidate) => candidate.cid === cid)
  return version === undefined || version.until === Infinity ? undefined : nameOfVersion(version)
}

/** How many of the target's names lead to the top of what was kept. */
function depthIn({ name, origin }: Past, target: Target): number {
  if (origin?.root === target.root && origin.names.every((step, at) => step === target.names[at]))
    return origin.names.length
  const source = quoteName(nameFromText(`/snapshots/${name}`))
  const holds = origin ? `was taken of ${quoteTarget(origin)}` : 'was not taken of a writable tree'
  throw new CidfsError(
    'EINVAL',
    `${source} ${holds}, so it lacks ${quoteTarget(target)}; copy from it with \`cidfs cp\``,
  )
}

async function absentFrom(session: Session, past: Past, target: Target): Promise<CidfsError> {
  const last = await withSteps(session, target, async (steps) => {
    const newest: Step | undefined = (await steps.next()).value
    return newest?.cid === undefined ? newest?.previous?.version : newest.version
  })
  const hint = last ? `it is in ${nameOfVersion(last)}, and \`cidfs log\` lists its versions` : 'no version has it'
  return new CidfsError(
    'ENOENT',
    `there is no ${quoteTarget(target)} in ${quoteName(nameFromText(past.name))}; ${hint}`,
  )
}
