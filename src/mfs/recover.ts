// From a root pointer and its journal to a tree in memory.
import { CidfsError, errnoOf, messageOf } from '../errors.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import type { Repo } from '../repo/repo.js'
import { isDirectory, loadNode } from '../unixfs/node.js'
import { placeNumber } from './inode-numbers.js'
import { Journal } from './journal/journal.js'
import type { Start } from './journal/records.js'
import { replay } from './journal/replay.js'
import { Salvage, type Salvaged } from './journal/salvage.js'
import { Tree, type TreeOptions } from './tree.js'

export interface Recovered {
  readonly tree: Tree
  readonly journal: Journal
  readonly start: Start
  /** The empty root of a tree that has never been committed. */
  readonly pristine: Cid | undefined
  readonly salvaged: readonly Salvaged[]
}

/**
 * Replays the journal: all of it, or with `salvages` all that can be. Fails rather than show an empty tree when the root
 * cannot be read.
 */
export async function recoverTree(
  repo: Repo,
  name: string,
  options: TreeOptions,
  salvages: boolean,
): Promise<Recovered> {
  repo.space.unreplayed.add(name)
  const cid = repo.roots.get(name)
  // First, since a damaged pointer must not cost the journal, which would seem to go on from another root.
  if (cid !== undefined) await checkRoot(repo, name, options, cid)
  const journal = await Journal.open(repo, name, cid)
  try {
    const ledger = journal.start?.ledger ?? { ino: placeNumber(0, name + (cid ?? '')) }
    const withLedger = { ...options, ledger: { root: ledger, dag: options.dag.over(repo.blocks), space: repo.space } }
    const tree = await Tree.open(withLedger, cid).catch((error) => {
      throw cid ? unreadableRoot(repo, name, cid, error) : error
    })
    const salvage = salvages ? new Salvage(tree, () => !repo.blocks.isUnhealed) : undefined
    const pristine = cid ? undefined : (await tree.snapshot()).cid
    if (journal.file !== undefined) {
      await replay(tree, journal.file, salvage).catch((cause) => {
        for (const file of tree.drafts) file.body.draft?.close()
        const cure =
          'If a block is damaged or missing, bring it back with `cidfs car import`, --kubo or --gateway, ' +
          'or run `cidfs fsck --repair` to replay all that does not need it'
        throw new CidfsError(errnoOf(cause), `cannot replay ${journal.file?.path} (${messageOf(cause)}). ${cure}`, {
          cause,
        })
      })
      await journal.reportDamage()
      if (salvage?.results.length) await journal.keepAsDamaged()
    }
    if (cid !== undefined) await repo.history.record(name, cid).catch(() => {})
    repo.space.unreplayed.delete(name)
    const start = { root: cid ?? null, ledger, profile: options.profile }
    return { tree, journal, start, pristine, salvaged: salvage?.results ?? [] }
  } catch (error) {
    journal.close()
    throw error
  }
}

async function checkRoot(repo: Repo, name: string, { dag }: TreeOptions, cid: Cid): Promise<void> {
  try {
    if (!isDirectory(await loadNode(dag, cid))) throw new CidfsError('ENOTDIR', 'it is not a directory')
  } catch (cause) {
    throw unreadableRoot(repo, name, cid, cause)
  }
}

function unreadableRoot(repo: Repo, name: string, cid: Cid, cause: unknown): CidfsError {
  const cure =
    'If `cidfs fsck --repair` does not mend it, bring it back with `cidfs car import`, --kubo or --gateway. ' +
    `To start from an empty tree instead, move ${repo.roots.pathOf(name)} away; \`cidfs log\` then lists the versions to restore, and changes since the last commit are lost`
  return new CidfsError('EIO', `cannot read ${formatCid(cid)}, the root of ${name} (${messageOf(cause)}). ${cure}`)
}
