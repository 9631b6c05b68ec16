import { closeSync } from 'node:fs'
import { CidfsError, during, errnoOf } from '../../errors.js'
import type { Cid } from '../../ipld/cid.js'
import { openLocked } from '../file-lock.js'
import type { Version } from '../history.js'
import { readLeases } from '../lease.js'
import { isCachePack, listPacks } from '../pack-format.js'
import { lastLossOf, tryLockPack } from '../packs.js'
import type { Repo } from '../repo.js'
import { MFS_ROOT } from '../roots.js'
import { Marks } from './marks.js'
import { sweep } from './sweep.js'
import { ownTrees, pinnedTrees, requireRoot } from './trees.js'

const LOCK_PATIENCE_MS = { asked: 60_000, unasked: 2000 }
/** A collection starts again when it meets damage to the index, which is then mended. */
const MAX_TRIES = 4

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
  /** What they were made from, besides the writable trees. */
  kept?: readonly Cid[]
  removals?: number
  lastLoss?: number | undefined
}

export interface GcOptions {
  /** The trees that the owner holds in memory, and those that its journals name. */
  readonly inUse: () => Promise<Iterable<Cid>>
  /** Those of them that can be done without, so that damage in them stops no collection. */
  readonly ledgers?: () => Cid[]
  /** What programs have open in read-only trees. What was fetched of it is still cache. */
  readonly reading?: () => Promise<Cid[]>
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
    repo.space.beginCollection()
    // On a full disk this fails, and the packs in question are left for the next time.
    await Promise.allSettled([blocks.cached.release(), goal?.cacheOnly || blocks.own.release()])
    await repo.mendIndex()
    const { faults } = index
    // From a random place, so that with too few descriptors each pack has its turn.
    const packs = listPacks(disk, paths.packs).filter((pack) => !goal?.cacheOnly || isCachePack(pack))
    const first = Math.floor(Math.random() * packs.length)
    try {
      for (const pack of [...packs.slice(first), ...packs.slice(0, first)]) {
        const fd = tryLockPack(repo, pack, 'exclusive')
        if (fd !== undefined) locked.set(pack, fd)
      }
    } catch (error) {
      if (errnoOf(error) !== 'EMFILE') throw error
      for (const pack of [...locked.keys()].slice(locked.size / 2)) unlock(pack)
    }
    const doomed = new Set(locked.keys())
    blocks.isDoomed = (pack) => doomed.has(pack)
    index.refresh()
    for (const [pack, fd] of locked) {
      // Its writer has died since the index was mended.
      if (index.coverage.gaps(pack, disk.size(fd)).length > 0) unlock(pack)
    }

    // In this order, since a process puts its result in a tree or pins it, and only then ends its lease.
    const leased = readLeases(repo)
    const writable = [...(await options.inUse()), ...ownTrees(repo)]
    const reading = [...leased.reading, ...((await options.reading?.()) ?? [])]
    const kept = [...leased.needed, ...pinnedTrees(repo)]
    const earlier = goal?.cacheOnly ? recall(repo, memory, kept) : undefined
    Object.assign(memory, { marks: undefined, kept, removals: repo.space.removals, lastLoss: lastLossOf(repo) })
    index.refresh()
    requireRoot(repo)
    const marks = earlier && (await earlier.catchUp()) ? earlier : new Marks(repo)
    const { neededBytes, dropped } = await mark(repo, marks, [...writable, ...kept], reading, options)
    if (index.faults !== faults)
      throw new CidfsError('EAGAIN', 'a part of the index was damaged, and is being built again')
    // A filesystem that copies on write needs room even for that.
    await repo.space.spending(0, 'collect', () => repo.history.drop(dropped))
    if (!goal?.cacheOnly) await repo.space.noteCollected()

    const { removedBlocks, freedBytes } = await sweep(repo, marks, locked, goal)
    if (goal?.cacheOnly) memory.marks = marks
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

/** Marks only grow, so they are given up once they may keep some of the cache for a tree that has gone. */
function recall(
  repo: Repo,
  { marks, kept = [], removals, lastLoss }: Memory,
  keptNow: readonly Cid[],
): Marks | undefined {
  // They would not follow a lost block to the place where it has been fetched again.
  if (lastLoss !== lastLossOf(repo)) return undefined
  const still = new Set(keptNow)
  const hasShrunk = removals !== repo.space.removals || kept.some((cid) => !still.has(cid))
  const keepsCache = repo.index.coverage.packs.some((pack) => isCachePack(pack) && marks?.liveIn(pack).bytes)
  return hasShrunk && keepsCache ? undefined : marks
}

/** The pointer of /mfs is gone only if it was given up for damage, and then its last version is all there is. */
function endOf({ roots, history }: Repo, { root, time, until }: Version): number {
  return until === Infinity && root !== MFS_ROOT && !roots.names().includes(root)
    ? Math.max(time, history.endOf(root))
    : until
}

async function mark(
  repo: Repo,
  marks: Marks,
  trees: Cid[],
  reading: Cid[],
  options: GcOptions,
): Promise<{ neededBytes: number; dropped: Version[] }> {
  const { goal, historyKeepMs = 0 } = options
  const ended = repo.history.all().map((version) => ({ ...version, until: endOf(repo, version) }))
  const versions = ended.sort((a, b) => (a.until === b.until ? 0 : b.until - a.until))
  await marks.add(options.ledgers?.() ?? [], { passesDamage: true })
  await marks.add(trees)
  if (!goal) await marks.add(reading, { passesDamage: true })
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
  if (goal && !goal.cacheOnly) await marks.add(reading, { ownOnly: true, passesDamage: true })
  return { neededBytes, dropped }
}
