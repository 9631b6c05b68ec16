import { join } from 'node:path'
import { messageOf } from '../errors.js'
import { formatCid } from '../ipld/cid.js'
import { DAMAGED, examine, listJournals, treesWithChanges } from '../mfs/journal/find.js'
import { pathOfRoot } from '../names/own-records.js'
import type { Repo } from '../repo/repo.js'
import type { Shelf, Shelved } from '../repo/shelf.js'
import { verifyBlocks, withoutCollection } from '../repo/verify.js'
import { askOwner } from '../session/owner-methods.js'
import type { Session } from '../session/session.js'
import { TreeChecker } from '../unixfs/check.js'
import { Dag } from '../unixfs/dag.js'
import { type Name, nameFromText, nameToText } from '../unixfs/name.js'

export interface FsckResult {
  readonly blocks: number
  /** Blocks that failed their hash, whether or not a tree uses them. After a repair, they are out of the index. */
  readonly damagedBlocks: number
  readonly damagedPaths: { readonly path: string; readonly reason: string }[]
  /** Whether any of those lacks blocks. The reasons of the others say what to do. */
  readonly lacksBlocks: boolean
  readonly repairFailure: unknown
}

/** Hashes every block, then walks every tree that is kept. It can run beside a mount, and contacts nobody. */
export function checkRepo(repo: Repo, repair: boolean, onBytes: (bytes: number) => void): Promise<FsckResult> {
  return withoutCollection(repo, async () => {
    const damagedPaths: FsckResult['damagedPaths'] = []
    const trees = repo.pins.list().map((cid) => ({ path: `/ipfs/${formatCid(cid)}`, cid }))
    const entriesOf = (shelf: Shelf): Shelved[] =>
      shelf.list((path) => damagedPaths.push({ path, reason: 'it is damaged; restore it from a backup, or remove it' }))
    for (const { name, cid } of entriesOf(repo.snapshots)) trees.push({ path: `/snapshots/${nameFromText(name)}`, cid })
    for (const { cid } of entriesOf(repo.shares)) trees.push({ path: `/ipfs/${formatCid(cid)}`, cid })
    for (const { name, cid, also } of entriesOf(repo.images)) {
      trees.push({ path: `image ${name}: /ipfs/${formatCid(cid)}`, cid })
      for (const layer of also) trees.push({ path: `image ${name}: /ipfs/${formatCid(layer)}`, cid: layer })
    }
    for (const name of repo.roots.names()) {
      try {
        const cid = repo.roots.get(name)
        if (cid !== undefined) trees.unshift({ path: pathOfRoot(name), cid })
      } catch (error) {
        damagedPaths.push({ path: pathOfRoot(name), reason: messageOf(error) })
      }
    }
    for (const name of repo.disk.list(repo.paths.journals).filter((name) => name.endsWith(DAMAGED))) {
      const reason =
        'this journal was not replayed in full, so changes may be lost; remove it once you have checked the tree'
      damagedPaths.push({ path: join(repo.paths.journals, name), reason })
    }
    for (const { tree, path } of listJournals(repo)) {
      const { isDamaged, withLostEdits = [] } = examine(repo, path) ?? {}
      if (isDamaged)
        damagedPaths.push({ path, reason: 'this journal is damaged; run `cidfs gc`, which starts a new one' })
      for (const file of withLostEdits) {
        const reason = 'an edit was lost to damage in the journal; write that part again, or remove the file'
        damagedPaths.push({ path: nameToText(`${pathOfRoot(tree)}/${file}`), reason })
      }
    }
    let lacksBlocks = false
    const { blocks, damaged, repairFailure } = await verifyBlocks(repo, repair, onBytes)
    const dag = new Dag(repo.blocks)
    let checker = new TreeChecker(dag, damaged)
    for (const tree of trees) {
      const before = damagedPaths.length
      for await (const { path, reason, isTable } of checker.check(tree.cid, tree.path)) {
        damagedPaths.push({ path: nameToText(path), reason })
        lacksBlocks ||= !isTable
      }
      // Starting afresh names the damage in each tree that shares it.
      if (damagedPaths.length > before) checker = new TreeChecker(dag, damaged)
    }
    return {
      blocks,
      damagedBlocks: damaged.size,
      damagedPaths,
      lacksBlocks,
      repairFailure,
    }
  })
}

/** After a repair: replays what it can of each journal that needs a lost block, and names the paths that this cost. */
export async function salvageJournals(session: Session): Promise<FsckResult['damagedPaths']> {
  const affected: FsckResult['damagedPaths'] = []
  for (const tree of treesWithChanges(session.repo)) {
    const textOf = (names: readonly Name[]): string => nameToText([pathOfRoot(tree), ...names].join('/'))
    const salvaged = await askOwner(session, 'salvage', tree).catch((error) => {
      affected.push({ path: pathOfRoot(tree), reason: messageOf(error) })
      return []
    })
    for (const { path, foundAt } of salvaged) {
      const reason = foundAt
        ? `it could not be replayed in place, and is now at ${textOf(foundAt)}`
        : 'its changes since the last commit need a block that is lost, and are left out'
      affected.push({ path: textOf(path), reason })
    }
  }
  return affected
}
