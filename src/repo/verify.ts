import { closeSync } from 'node:fs'
import { matchesHash } from '../ipld/hash.js'
import { mapAhead } from '../ipld/scheduling.js'
import { openLocked } from './file-lock.js'
import { listPacks } from './pack-format.js'
import { indexPack } from './recover.js'
import type { Repo } from './repo.js'

const READ_AHEAD = 8

export interface Verified {
  readonly blocks: number
  /** The multihashes of the blocks whose bytes are wrong or gone. */
  readonly damaged: ReadonlySet<string>
}

/**
 * Hashes every indexed block. With `repair`, the damaged ones leave the index, so that they can be stored or fetched
 * again, and the sound blocks that it lacks are added from the packs. The caller keeps collection out.
 */
export async function verifyBlocks(repo: Repo, repair: boolean, onBytes: (bytes: number) => void): Promise<Verified> {
  const damaged = new Set<string>()
  let blocks = 0
  for (const batch of repo.index.batches()) {
    const checks = mapAhead(batch, READ_AHEAD, async (entry) => {
      const bytes = await repo.blocks.readAt(entry)
      if (bytes === undefined || !(await matchesHash(entry.multihash, bytes))) damaged.add(entry.multihash)
      return entry.length
    })
    for await (const length of checks) onBytes(length)
    blocks += batch.length
    if (repair) await repo.index.remove(batch.filter((entry) => damaged.has(entry.multihash)))
  }
  if (repair) {
    for (const pack of listPacks(repo.paths.packs)) {
      await indexPack(repo.paths.packs, pack, 0, repo.index.indexedLength(pack) ?? 0, repo.index)
    }
    for (const multihash of damaged) if (repo.blocks.locate(multihash) !== undefined) damaged.delete(multihash)
  }
  return { blocks, damaged }
}

/** Runs `work` while no collection can. */
export async function withoutCollection<T>(repo: Repo, work: () => Promise<T>): Promise<T> {
  const lock = await openLocked(repo.paths.gcLock, 'shared')
  try {
    return await work()
  } finally {
    closeSync(lock)
  }
}
