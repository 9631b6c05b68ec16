import { join } from 'node:path'
import { Entry, type Location } from '../index/run-format.js'
import { isCachePack, PACK_HEADER, packPath } from '../pack-format.js'
import type { Repo } from '../repo.js'
import type { Goal } from './collect.js'
import { Compactor } from './compact.js'
import type { Marks } from './marks.js'

/** A pack with less garbage than this share is never worth copying. Unasked, one with less than half rarely is. */
const DEAD_SHARE = { least: 0.02, plenty: 0.5 }
/** With less room than this, any garbage is. */
const TIGHT_BYTES = 2 * 1024 * 1024
/** Asked for on a disk that is nearly full, a collection copies a pack for this much. */
const LOW = { roomBytes: 16 * 1024 * 1024, deadBytes: 64 * 1024 }
/** Each collection starts a pack, so small ones are joined once there are many. */
const SMALL_PACKS = { share: 1 / 16, most: 16 }
const STRAY_AGE_MS = 10 * 60_000
const STAYS = {
  damaged: 'a block in it cannot be read; run `cidfs fsck --repair`',
  'no room': 'it has too little garbage to make room for copying the rest; delete more',
}

/** Empties the locked packs that are worth it. Only a collection that was asked for counts the blocks. */
export async function sweep(
  repo: Repo,
  marks: Marks,
  locked: Map<number, number>,
  goal: Goal | undefined,
): Promise<{ removedBlocks: number; freedBytes: number }> {
  const { disk, paths, index } = repo
  const isDead = ({ pack, offset }: Location): boolean => locked.has(pack) && !marks.liveIn(pack).offsets.has(offset)
  const deadBlocks = new Map<number, number>()
  const count = ({ pack }: Location): unknown => deadBlocks.set(pack, (deadBlocks.get(pack) ?? 0) + 1)
  if (goal === undefined) await index.scan((location) => void (isDead(location) && count(location)))
  await removeStrays(repo)
  const leastShare = repo.space.savable() < TIGHT_BYTES ? 0 : DEAD_SHARE.least

  const all = Array.from(locked, ([pack, fd]) => {
    const [size, live] = [disk.size(fd), marks.liveIn(pack)]
    const dead = live.offsets.size === 0 ? size : size - live.bytes - PACK_HEADER.length
    const usedAt = goal && isCachePack(pack) ? (disk.stat(packPath(paths.packs, pack))?.mtimeMs ?? 0) : 0
    return {
      pack,
      fd,
      live,
      dead,
      share: size === 0 ? 1 : dead / size,
      usedAt,
      isSmall: !isCachePack(pack) && size < repo.packBytes * SMALL_PACKS.share,
    }
  })
  const isJoining = all.filter(({ isSmall }) => isSmall).length > SMALL_PACKS.most && repo.space.room() > 0
  const leastBytes = goal === undefined && repo.space.room() < LOW.roomBytes ? LOW.deadBytes : Infinity
  const packs = all.filter(
    ({ share, dead, isSmall }) => share > leastShare || dead >= leastBytes || (isJoining && isSmall),
  )
  // Garbage before the cache, the least recently used first. The emptiest first, which makes room for the others.
  packs.sort((a, b) => a.usedAt - b.usedAt || b.share - a.share || a.pack - b.pack)

  let freedBytes = 0
  const excess = goal ? repo.space.used() - goal.bytes : Infinity
  let cacheBytes = packs.reduce((sum, { pack, dead }) => sum + (isCachePack(pack) ? dead : 0), 0)
  const shrinkIndex = async (isThorough = !goal?.cacheOnly && repo.space.room() < index.bytes): Promise<void> => {
    await index.shrink({ isThorough })
    if (!index.isOnDisk) await index.flush().catch(() => {})
  }
  const compactor = new Compactor(repo)
  try {
    disk.close(disk.open(paths.collecting, 'w'))
    await disk.syncDirectory(paths.dir)
  } catch {
    // Without the marker, a crash now costs a needless warning.
  }
  try {
    for (const { pack, fd, live, dead, share, isSmall } of packs) {
      const isCache = goal !== undefined && isCachePack(pack)
      const isWanted = isCache
        ? freedBytes < excess && cacheBytes > goal.spareBytes / 2
        : freedBytes < excess || share >= DEAD_SHARE.plenty
      if (!isWanted && !(isJoining && isSmall)) continue
      // Each copy takes an entry in the index, and the old entries go only if there is room to write their run again.
      const indexBytes = live.offsets.size * Entry.bytes
      const isLoss = dead < indexBytes && disk.space(paths.dir).free < index.bytes + indexBytes
      if (isLoss && (goal !== undefined || dead < LOW.deadBytes)) continue
      const outcome = isLoss ? 'no room' : await compactor.empty(pack, fd, live)
      if (outcome === 'gone') freedBytes += dead
      else repo.log.warn(`${packPath(paths.packs, pack)} stays, since ${STAYS[outcome]}`)
      if (isCache) cacheBytes -= dead
      if (disk.space(paths.dir).free < index.bytes) await shrinkIndex(false)
    }
  } finally {
    await compactor.close()
  }
  // What stays in packs that were not worth copying must no longer be found.
  const isPurged =
    deadBlocks.size > 0 &&
    (await index.purge(isDead).then(
      () => true,
      () => false,
    ))
  await shrinkIndex()
  if (index.isOnDisk) await disk.remove(paths.collecting)
  const removed = [...deadBlocks].filter(([pack]) => isPurged || index.coverage.endOf(pack) === 0)
  return { removedBlocks: removed.reduce((sum, [, blocks]) => sum + blocks, 0), freedBytes }
}

/** The temporary files that killed processes left. */
async function removeStrays({ disk, paths }: Repo): Promise<void> {
  for (const directory of [paths.index, paths.roots, paths.journals]) {
    for (const path of disk.list(directory).flatMap((name) => (name.startsWith('.') ? join(directory, name) : []))) {
      if ((disk.stat(path)?.mtimeMs ?? Infinity) < Date.now() - STRAY_AGE_MS) await disk.remove(path)
    }
  }
}
