import { closeSync } from 'node:fs'
import { join } from 'node:path'
import { CidfsError, during } from '../../errors.js'
import type { Cid } from '../../ipld/cid.js'
import { openLocked } from '../file-lock.js'
import type { Version } from '../history.js'
import type { Location } from '../index/run-format.js'
import { readLeases } from '../lease.js'
import { isCachePack, listPacks, PACK_HEADER, packPath } from '../pack-format.js'
import { tryLockPack } from '../packs.js'
import type { Repo } from '../repo.js'
import { Compactor } from './compact.js'
import { Marks } from './marks.js'
import { ownTrees, pinnedTrees } from './trees.js'

/** A pack with less garbage than this share is never worth copying. Unasked, one with less than half rarely is. */
const DEAD_SHARE = { least: 0.02, plenty: 0.5 }
const LOCK_PATIENCE_MS = { asked: 60_000, unasked: 2000 }
/** A collection starts again when it meets damage to the index, which is then mended. */
const MAX_TRIES = 4
const STRAY_AGE_MS = 10 * 60_000

/** For a collection that nobody asked for, which frees only what it must. */
export interface Goal {
  /** What the packs should take in all. */
  readonly bytes: number
  /** What old versions and the cache may take even if that is past the goal. */
  readonly spareBytes: number
  /** Drop only what was fetched, which costs far less. */
  readonly cacheOnly: boolean
}

export interface GcResult {
  readonly removedBlocks: number
  readonly freedBytes: number
  readonly removedVersions: number
  /** What the trees and pins take. */
  readonly neededBytes: number
}

/** Marks from the last collection of the cache alone. They hold for as long as one process stays the owner. */
export interface Memory {
  marks?: Marks | undefined
}

export interface GcOptions {
  /** The trees that the owner holds in memory, and those that its journals name. */
  readonly inUse: () => Promise<Iterable<Cid>>
  readonly goal?: Goal | undefined
  /** Versions that were current within this time are kept. */
  readonly historyKeepMs?: number
  readonly memory?: Memory
}

/**
 * Removes the blocks that nothing reaches. Only the repo's owner may run it, since only it can give `inUse`. From
 * before that call to the end, a block that is stored again is written again, so new work never depends on a block that
 * is about to go. Other processes are covered by their leases.
 */
export async function collectGarbage(repo: Repo, options: GcOptions): Promise<GcResult> {
  for (let tries = 1; ; tries++) {
    const { faults } = repo.index
    try {
      return await collectOnce(repo, options)
    } catch (error) {
      if (repo.index.faults === faults || tries === MAX_TRIES) throw error
    }
  }
}

async function collectOnce(repo: Repo, options: GcOptions): Promise<GcResult> {
  const { disk, blocks, paths, index } = repo
  const { goal, memory = {} } = options
  const gcLock = await openLocked(paths.gcLock, 'exclusive', LOCK_PATIENCE_MS[goal ? 'unasked' : 'asked'])
  const locked = new Map<number, number>()
  try {
    // On a full disk this fails, and the packs in question are left for the next time.
    await Promise.allSettled([blocks.cached.release(), goal?.cacheOnly || blocks.own.release()])
    await repo.mendIndex()
    const { faults } = index
    for (const pack of listPacks(disk, paths.packs)) {
      const fd = goal?.cacheOnly && !isCachePack(pack) ? undefined : tryLockPack(repo, pack, 'exclusive')
      if (fd !== undefined) locked.set(pack, fd)
    }
    const doomed = new Set(locked.keys())
    blocks.isDoomed = (pack) => doomed.has(pack)
    index.refresh()
    for (const [pack, fd] of locked) {
      // Its writer has died since the index was mended.
      if (index.coverage.gaps(pack, disk.size(fd)).length > 0) unlock(pack)
    }

    const earlier = goal?.cacheOnly ? memory.marks : undefined
    memory.marks = undefined
    const marks = earlier && (await earlier.catchUp()) ? earlier : new Marks(repo)
    const { neededBytes, dropped } = await mark(repo, marks, options)
    if (index.faults !== faults)
      throw new CidfsError('EAGAIN', 'a part of the index was damaged, and is being built again')
    await repo.history.drop(dropped)

    const before = repo.space.used()
    const removedBlocks = await sweep(repo, marks, locked, goal)
    if (goal?.cacheOnly) memory.marks = marks
    const freedBytes = Math.max(0, before - repo.space.used())
    return { removedBlocks, freedBytes, removedVersions: dropped.length, neededBytes }
  } catch (error) {
    throw during('gc stopped, and everything in use is kept', error)
  } finally {
    blocks.isDoomed = undefined
    for (const pack of locked.keys()) unlock(pack)
    closeSync(gcLock)
    repo.reader.closeIdle()
    repo.space.restore({ mayShrink: true })
  }

  function unlock(pack: number): void {
    disk.close(locked.get(pack) as number)
    locked.delete(pack)
  }
}

async function mark(
  repo: Repo,
  marks: Marks,
  options: GcOptions,
): Promise<{ neededBytes: number; dropped: Version[] }> {
  const { goal, historyKeepMs = 0 } = options
  // In this order, since a process puts its result in a tree or pins it, and only then ends its lease.
  const leased = readLeases(repo)
  const trees = [...leased.needed, ...(await options.inUse()), ...ownTrees(repo), ...pinnedTrees(repo)]
  const versions = repo.history.all().sort((a, b) => (a.until === b.until ? 0 : b.until - a.until))
  repo.index.refresh()
  await marks.add(goal ? trees : [...trees, ...leased.reading])
  const neededBytes = marks.bytes

  let limit = goal ? Math.max(goal.bytes, neededBytes + goal.spareBytes) : 0
  const dropped: Version[] = []
  for (const version of versions) {
    const isProtected = goal?.cacheOnly || (historyKeepMs > 0 && version.until > Date.now() - historyKeepMs)
    if (await marks.tryAdd(version.cid, isProtected ? Infinity : limit)) continue
    dropped.push(version)
    // Of the older ones, only those that hold nothing of their own stay.
    if (!isProtected) limit = 0
  }
  if (goal && !goal.cacheOnly) await marks.add(leased.reading, { ownOnly: true })
  return { neededBytes, dropped }
}

/** Returns how many blocks are gone. Only a collection that was asked for counts them. */
async function sweep(repo: Repo, marks: Marks, locked: Map<number, number>, goal: Goal | undefined): Promise<number> {
  const { disk, paths, index } = repo
  const isDead = ({ pack, offset }: Location): boolean => locked.has(pack) && !marks.liveIn(pack).offsets.has(offset)
  let deadBlocks = 0
  if (goal === undefined) await index.scan((location) => void (isDead(location) && deadBlocks++))
  await removeStrays(repo)

  const packs = Array.from(locked, ([pack, fd]) => {
    const [size, live] = [disk.size(fd), marks.liveIn(pack)]
    const dead = live.offsets.size === 0 ? size : size - live.bytes - PACK_HEADER.length
    const usedAt = goal && isCachePack(pack) ? (disk.stat(packPath(paths.packs, pack))?.mtimeMs ?? 0) : 0
    return { pack, fd, live, dead, share: size === 0 ? 1 : dead / size, usedAt }
  }).filter(({ share }) => share > DEAD_SHARE.least)
  // Garbage before the cache, the least recently used first. The emptiest first, which makes room for the others.
  packs.sort((a, b) => a.usedAt - b.usedAt || b.share - a.share || a.pack - b.pack)

  let excess = goal ? repo.space.used() - goal.bytes : Infinity
  let cacheBytes = packs.reduce((sum, { pack, dead }) => sum + (isCachePack(pack) ? dead : 0), 0)
  const compactor = new Compactor(repo)
  try {
    disk.close(disk.open(paths.collecting, 'w'))
    await disk.syncDirectory(paths.dir)
  } catch {
    // Without the marker, a crash now costs a needless warning.
  }
  try {
    for (const { pack, fd, live, dead, share } of packs) {
      const isCache = goal !== undefined && isCachePack(pack)
      const isWanted = isCache
        ? excess > 0 && cacheBytes > goal.spareBytes / 2
        : excess > 0 || share >= DEAD_SHARE.plenty
      if (!isWanted) continue
      if (await compactor.empty(pack, fd, live)) excess -= dead
      else repo.log.warn(`${packPath(paths.packs, pack)} has a damaged block, and stays; run \`cidfs fsck --repair\``)
      if (isCache) cacheBytes -= dead
    }
  } finally {
    await compactor.close()
  }
  if (repo.index.isOnDisk) await disk.remove(paths.collecting)
  // What stays in packs that were not worth copying must no longer be found.
  if (deadBlocks > 0) await index.purge(isDead).catch(() => {})
  return deadBlocks
}

/** The temporary files that killed processes left. */
async function removeStrays({ disk, paths }: Repo): Promise<void> {
  for (const directory of [paths.index, paths.roots, paths.journals]) {
    for (const path of disk.list(directory).flatMap((name) => (name.startsWith('.') ? join(directory, name) : []))) {
      if ((disk.stat(path)?.mtimeMs ?? Infinity) < Date.now() - STRAY_AGE_MS) await disk.remove(path)
    }
  }
}
