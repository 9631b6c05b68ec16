import { closeSync, fstatSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { CidfsError, during } from '../errors.js'
import { frameHeadSize } from '../ipld/car-frame.js'
import { type Cid, codecOf, formatCid, inlineBlockOf, multihashOf } from '../ipld/cid.js'
import { linksOf, mayHaveLinks } from '../ipld/links.js'
import { pacer } from '../ipld/scheduling.js'
import { openLocked } from './file-lock.js'
import { readLeases } from './lease.js'
import { OffsetSet } from './offset-set.js'
import { closePack, listPacks, PACK_HEADER, packPath, scanPack } from './pack-format.js'
import { tryLockPack } from './pack-writer.js'
import type { Repo } from './repo.js'

/** A pack with less garbage than this share is not worth copying. */
const MIN_DEAD_SHARE = 0.02

export interface GcResult {
  readonly removedBlocks: number
  readonly freedBytes: number
}

/** A pack that this collection has locked. */
interface Candidate {
  readonly fd: number
  /** The offsets of the blocks to keep. */
  readonly live: OffsetSet
  liveBytes: number
  isClosed?: boolean
}

/**
 * Removes the blocks that nothing reaches. Only the repo's owner may run it, since only it can give `inUse`: the
 * trees that it holds in memory. From before that call to the end, a block that is stored again is written again, so
 * new work never depends on a block that is about to go. Other processes are covered by their leases.
 */
export async function collectGarbage(repo: Repo, inUse: () => Promise<Iterable<Cid>>): Promise<GcResult> {
  const { blocks, paths } = repo
  const gcLock = await openLocked(paths.gcLock, 'exclusive')
  const candidates = new Map<number, Candidate>()
  try {
    await blocks.release()
    for (const pack of listPacks(paths.packs)) {
      const fd = tryLockPack(paths.packs, pack)
      if (fd !== undefined) candidates.set(pack, { fd, live: new OffsetSet(), liveBytes: PACK_HEADER.length })
    }
    blocks.isDoomed = (pack) => candidates.has(pack)
    // Leases before pins: a process pins its result and then ends its lease.
    const roots = [...(await inUse()), ...readLeases(paths), ...repo.pins.list(), ...repo.roots.list().values()]
    for (const shelf of [repo.snapshots, repo.shares, repo.images]) roots.push(...shelf.trees())
    await mark(repo, roots, candidates)
    const removedBlocks = await sweep(repo, candidates)
    let freedBytes = 0
    // The emptiest first, which makes room for copying the others.
    for (const [pack, candidate] of [...candidates].sort(([, a], [, b]) => a.liveBytes - b.liveBytes)) {
      freedBytes += await compact(repo, pack, candidate)
      // Its space comes back only when the last descriptor goes. It stays doomed, for a stale look at the index.
      candidate.isClosed = true
      await closePack(candidate.fd)
    }
    return { removedBlocks, freedBytes }
  } catch (error) {
    throw during('gc stopped, and everything in use is kept', error)
  } finally {
    blocks.isDoomed = undefined
    for (const { fd, isClosed } of candidates.values()) if (!isClosed) await closePack(fd)
    closeSync(gcLock)
    await blocks.release()
  }
}

async function mark(repo: Repo, pending: Cid[], candidates: Map<number, Candidate>): Promise<void> {
  const pace = pacer()
  // By location, which takes less memory than by CID, and by codec, since the same bytes have links in only some.
  const expanded = new Map<string, OffsetSet>()
  for (let cid = pending.pop(); cid !== undefined; cid = pending.pop()) {
    await pace()
    if (inlineBlockOf(cid) === undefined) {
      const location = repo.blocks.locate(multihashOf(cid))
      // Trees that are fetched on demand are incomplete.
      if (location === undefined) continue
      const candidate = candidates.get(location.pack)
      if (candidate?.live.add(location.offset)) {
        candidate.liveBytes += frameHeadSize(cid, location.length) + location.length
      }
      if (!mayHaveLinks(cid)) continue
      const key = `${location.pack} ${codecOf(cid)}`
      const offsets = expanded.get(key) ?? new OffsetSet()
      expanded.set(key, offsets)
      if (!offsets.add(location.offset)) continue
    }
    // A damaged block throws, since what lies below it is unknown. A sound one that is malformed leads nowhere.
    const block = await repo.blocks.tryGet(cid, true)
    if (block === undefined) throw new CidfsError('EIO', `block ${formatCid(cid)} vanished`)
    for (const link of await linksOf(cid, block).catch(() => [])) pending.push(link)
  }
}

async function sweep({ index }: Repo, candidates: Map<number, Candidate>): Promise<number> {
  const pace = pacer()
  let removed = 0
  for (const batch of index.batches()) {
    const dead = batch.filter(({ pack, offset }) => candidates.get(pack)?.live.has(offset) === false)
    await index.remove(dead)
    removed += dead.length
    await pace()
  }
  return removed
}

/** Copies a pack's live blocks to a new one and deletes it. Returns the bytes given back. */
async function compact(repo: Repo, pack: number, { fd, live, liveBytes }: Candidate): Promise<number> {
  const { size } = fstatSync(fd)
  const path = packPath(repo.paths.packs, pack)
  if (live.size > 0) {
    if (size - liveBytes <= size * MIN_DEAD_SHARE) return 0
    const pace = pacer()
    let copied = 0
    for await (const { cid, offset, bytes } of scanPack(path, 0, size)) {
      await pace()
      if (!live.has(offset)) continue
      await repo.blocks.put(cid, bytes)
      copied++
    }
    await repo.blocks.sync()
    // A live block that did not verify stays where fsck can report it.
    if (copied < live.size) return -liveBytes
  }
  await rm(path)
  await repo.index.forgetPack(pack)
  return live.size > 0 ? size - liveBytes : size
}
