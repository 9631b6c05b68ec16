import { messageOf } from '../errors.js'
import { treesWithChanges } from '../mfs/journal/find.js'
import { commitJournal } from './commit-journal.js'
import { Owner } from './owner.js'
import type { Session } from './session.js'

/** Commits what a mount that died has left in journals, so that the roots have all that was fsynced. */
export async function recoverJournals(session: Session): Promise<void> {
  const names = treesWithChanges(session.repo)
  const owner = names.length > 0 ? Owner.tryAcquire(session) : undefined
  if (owner === undefined) return
  for (const name of names) await commitJournal(session, name).catch((error) => session.log.warn(messageOf(error)))
  await owner.closeOrAbandon()
}
