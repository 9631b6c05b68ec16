import { messageOf } from '../errors.js'
import { Housekeeper } from '../repo/gc/housekeeper.js'
import type { Owner } from '../session/owner.js'
import { askOwner } from '../session/owner-methods.js'
import type { Session } from '../session/session.js'

/** A command that is the owner may have been stopped. */
const OWNER_PATIENCE_MS = 1000
const REFRESH_MS = 1000

/** Has the repo's owner collect whenever room is needed. Returns a function that stops it and waits. */
export function collectWhenNeeded(session: Session, owner?: Owner): () => Promise<void> {
  const { datastore } = session.settings
  if (datastore.gcPeriodMs === 0) return followIndex(session)
  const housekeeper = new Housekeeper(
    session.repo,
    datastore,
    (goal) => owner?.collect(goal) ?? askOwner(session, 'collect', goal, { patienceMs: OWNER_PATIENCE_MS }),
  )
  return () => housekeeper.stop()
}

/** The files of the index that a collection has removed take room for as long as any process has them open. */
function followIndex({ repo, log }: Session): () => Promise<void> {
  const timer = setInterval(() => {
    try {
      repo.index.refresh()
    } catch (error) {
      log.debug(messageOf(error))
    }
  }, REFRESH_MS).unref()
  return async () => clearInterval(timer)
}
