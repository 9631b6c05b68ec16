import { Housekeeper } from '../repo/gc/housekeeper.js'
import type { Owner } from '../session/owner.js'
import { askOwner } from '../session/owner-methods.js'
import type { Session } from '../session/session.js'

/** A command that is the owner may have been stopped. */
const OWNER_PATIENCE_MS = 1000

/** Has the repo's owner collect whenever room is needed. Returns a function that stops it and waits. */
export function collectWhenNeeded(session: Session, owner?: Owner): () => Promise<void> {
  const { datastore } = session.settings
  if (datastore.gcPeriodMs === 0) return async () => {}
  const housekeeper = new Housekeeper(
    session.repo,
    datastore,
    (goal) => owner?.collect(goal) ?? askOwner(session, 'collect', goal, { patienceMs: OWNER_PATIENCE_MS }),
  )
  return () => housekeeper.stop()
}
