import { DurableTree } from '../mfs/commit.js'
import { glimpse, listJournals } from '../mfs/journal/find.js'
import type { Salvaged } from '../mfs/journal/salvage.js'
import { withoutCollection } from '../repo/verify.js'
import type { Session } from './session.js'

/**
 * Commits the journal of a tree that is not open, under the profile that it was written with. Only for the repo's
 * owner. With `salvages`, it does without the blocks that this machine lacks, and returns what that cost.
 */
export async function commitJournal(
  session: Session,
  name: string,
  { salvages = false } = {},
): Promise<readonly Salvaged[]> {
  const { repo } = session
  const found = listJournals(repo, name).map(({ path }) => glimpse(repo, path))
  if (found.every((journal) => journal?.isEmpty !== false)) return []
  const options = session.treeOptions()
  const profile = found.find((journal) => journal?.start)?.start?.profile ?? options.profile
  const dag = salvages ? options.dag.over(repo.blocks) : options.dag
  // A collection asks only the owner's open trees what they use.
  return withoutCollection(repo, async () => {
    const durable = await DurableTree.open(repo, name, { ...options, profile, dag }, { salvages })
    try {
      // A file that cannot be folded goes on to the next journal.
      await durable.commit().catch((error) => (salvages ? durable.checkpoint() : Promise.reject(error)))
      return durable.salvaged
    } catch (error) {
      repo.mayDropPending = true
      throw error
    } finally {
      await durable.abandon()
    }
  })
}
