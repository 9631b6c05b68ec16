import { closeSync } from 'node:fs'
import { errnoOf } from '../errors.js'
import { Codec, multihashOf, sha256Cid } from '../ipld/cid.js'
import { sha256Now } from '../ipld/sha256.js'
import { openLocked } from './file-lock.js'
import { type Indexed, keyOf, type Location } from './index/run-format.js'
import { OffsetSet } from './offset-set.js'
import { packPath, scanPack } from './pack-format.js'
import { stampLoss } from './packs.js'
import type { Repo } from './repo.js'

export interface Verified {
  readonly blocks: number
  /** The blocks of which no copy has the right bytes, by multihash. */
  readonly damaged: { readonly size: number; has(multihash: string): boolean }
  /** Why a repair was left unfinished, if it was. What was found still holds, and the repair can be made again. */
  readonly repairFailure: unknown
}

/**
 * Hashes every indexed block. With `repair`, the damaged ones leave the index, and the sound blocks that it lacks are
 * added from the packs. The caller keeps collection out.
 */
export async function verifyBlocks(repo: Repo, repair: boolean, onBytes: (bytes: number) => void): Promise<Verified> {
  const { index } = repo
  await repo.mendIndex()
  const checked = new Map<number, { end: number; sound: OffsetSet }>()
  const failures: unknown[] = []
  let hasAdded = false
  for (const pack of index.coverage.packs) {
    const end = index.coverage.endOf(pack)
    const { sound, lacking } = await verifyPack(repo, pack, end, repair, onBytes)
    checked.set(pack, { end, sound })
    if (lacking.length === 0) continue
    hasAdded = true
    await index
      .add(lacking, { covered: [[pack, 0, end]], cuts: [] }, { purpose: 'collect', durable: true })
      .catch((error) => failures.push(error))
  }
  // What other processes have added meanwhile was hashed by them.
  const isDamaged = ({ pack, offset, length }: Location): boolean => {
    const found = checked.get(pack)
    return found !== undefined && offset + length <= found.end && !found.sound.has(offset)
  }
  const damaged = new Set<string>()
  const badCopies: { key: string; location: Location }[] = []
  let [blocks, last] = [0, '']
  await index.scan((location, keyOfEntry) => {
    const key = keyOfEntry()
    if (isDamaged(location)) badCopies.push({ key, location })
    if (key !== last) blocks++
    if (!isDamaged(location)) damaged.delete(key)
    else if (key !== last) damaged.add(key)
    last = key
  })
  try {
    // Added entries must join the others of their pack, or the loss of either part would show no gap to scan.
    if (repair && (badCopies.length > 0 || hasAdded)) {
      const salvaged = new Set<string>()
      for (const { key, location } of badCopies)
        if (damaged.has(key) && !salvaged.has(key) && (await salvage(repo, key, location))) salvaged.add(key)
      // Until the copies are durable, the index is all that can find the originals.
      await repo.blocks.sync()
      for (const key of salvaged) damaged.delete(key)
      stampLoss(repo)
      await index.purge(isDamaged, { isUrgent: true }).finally(() => repo.space.restore({ mayShrink: false }))
    }
  } catch (error) {
    failures.push(error)
    repo.mayDropPending = true
  }
  const has = (multihash: string): boolean => damaged.has(keyOf(multihash))
  return { blocks, damaged: { size: damaged.size, has }, repairFailure: failures[0] }
}

/** Stores a block again if only its frame was damaged. The index goes by hash, so any codec will do. */
async function salvage({ reader, blocks }: Repo, key: string, location: Location): Promise<boolean> {
  const bytes = await reader.read(location).catch((error) => {
    if (errnoOf(error) !== 'EIO') throw error
  })
  const cid = bytes && sha256Cid(1, Codec.raw, sha256Now(bytes))
  if (bytes === undefined || cid === undefined || keyOf(multihashOf(cid)) !== key) return false
  await blocks.own.backlog()
  blocks.own.append(cid, bytes)
  return true
}

/** Returns the offsets of the sound blocks, and for a repair those of them that the index lacks. */
async function verifyPack(
  { disk, paths, index }: Repo,
  pack: number,
  end: number,
  repair: boolean,
  onBytes: (bytes: number) => void,
): Promise<{ sound: OffsetSet; lacking: Indexed[] }> {
  const sound = new OffsetSet()
  const lacking: Indexed[] = []
  const fd = disk.open(packPath(paths.packs, pack), 'r')
  try {
    for await (const { cid, offset, bytes } of scanPack(disk, fd, 0, end, { passesBadSectors: true })) {
      sound.add(offset)
      onBytes(bytes.length)
      const multihash = multihashOf(cid)
      if (repair && !index.copies(multihash).some((copy) => copy.pack === pack && copy.offset === offset)) {
        lacking.push({ multihash, pack, offset, length: bytes.length })
      }
    }
  } finally {
    disk.close(fd)
  }
  return { sound, lacking }
}

/** Runs `work` while no collection can. */
export async function withoutCollection<T>(repo: Repo, work: () => Promise<T>): Promise<T> {
  const lock = await openLocked(repo.paths.gcLock, 'shared')
  try {
    repo.index.refresh()
    return await work()
  } finally {
    closeSync(lock)
  }
}
