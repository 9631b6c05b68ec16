import { join } from 'node:path'
import { messageOf } from '../errors.js'
import { formatCid } from '../ipld/cid.js'
import { DAMAGED, examine, listJournals, treesWithChanges } from '../mfs/journal/find.js'
import { pathOfRoot } from '../names/own-records.js'
import type { Repo } from '../repo/repo.js'
import type { Shelf, Shelved } from '../repo/shelf.js'
import { verifyBlocks, withoutCollection } from '../repo/verify.js'
import { call } from '../session/control.js'
import { askOwner } from '../session/owner-methods.js'
import type { Session } from '../session/session.js'
import { ownerSocket } from '../session/sockets.js'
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
export async function checkRepo(repo: Repo, repair: boolean, onBytes: (bytes: number) => void): Promise<FsckResult> {
  // While a file is busy, its mount moves no root unasked.
  await call(ownerSocket(repo.paths), 'checkpoint').catch(() => {})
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
      const { isDamaged, withLostEdits = [], carried = [] } = examine(repo, path) ?? {}
      if (isDamaged)
        damagedPaths.push({ path, reason: 'this journal is damaged; run `cidfs gc`, which starts a new one' })
      for (const [file, cids] of carried)
        for (const cid of cids) trees.push({ path: `${pathOfRoot(tree)}/${file}`, cid })
      for (const file of withLostEdits) {
        const reason = 'an edit was lost to damage in the journal; write that part again, or remove the file'
        damagedPaths.push({ path: nameToText(`${pathOfRoot(tree)}/${file}`), reason })
      }
    }
    let lacksBlocks = false
    const { blocks, damaged, repairFailure } = await verifyBlocks(repo, repair, onBytes)
    const dag = new Dag(repo.blocks)
    const checker = new TreeChecker(dag, damaged)
    const named = new Set<Name>()
    for (const tree of trees) {
      for await (const { path, reason, isTable } of checker.check(tree.cid, tree.path)) {
        if (named.size < named.add(path).size) damagedPaths.push({ path: nameToText(path), reason })
        lacksBlocks ||= !isTable
      }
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
