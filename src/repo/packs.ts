import { fstatSync } from 'node:fs'
import { errnoOf } from '../errors.js'
import type { Disk } from './disk.js'
import { type LockMode, tryLock } from './file-lock.js'
import type { BlockIndex } from './index/block-index.js'
import { FIRST_CACHE_PACK, isCachePack, listPacks, packPath } from './pack-format.js'
import type { PackReader } from './pack-reader.js'
import type { RepoPaths } from './paths.js'
import type { Space } from './space.js'

/** What the code that writes, recovers and collects packs works on. */
export interface Packs {
  readonly disk: Disk
  readonly paths: RepoPaths
  readonly index: BlockIndex
  readonly reader: PackReader
  readonly space: Space
}

/** Whoever holds a pack's exclusive lock may append to it, cut it or delete it. Undefined if it is held or gone. */
export function tryLockPack({ disk, paths }: Packs, pack: number, mode: LockMode, flags = 'r+'): number | undefined {
  let fd: number | undefined
  let isLocked = false
  try {
    fd = disk.open(packPath(paths.packs, pack), flags)
    isLocked = tryLock(fd, mode) && fstatSync(fd).nlink > 0
  } catch (error) {
    if (errnoOf(error) !== 'ENOENT' && errnoOf(error) !== 'EEXIST') throw error
  } finally {
    if (fd !== undefined && !isLocked) disk.close(fd)
  }
  return isLocked ? fd : undefined
}

/** When any process last gave up or replaced a stored block that a tree may need. Its sound copy is then elsewhere. */
export const lastLossOf = ({ disk, paths }: Packs): number | undefined => disk.stat(paths.openLock)?.mtimeMs

export function stampLoss({ disk, paths }: Packs): void {
  try {
    disk.touch(paths.openLock)
  } catch {
    // A repo that cannot be written is not collected either.
  }
}

/** A number that no pack has had. They follow the clock, so a stale location never names a newer pack. */
export function unusedPack({ disk, paths, index }: Packs, isCache: boolean): number {
  const { covered, cuts } = index.coverage.facts
  let last = Date.now() + (isCache ? FIRST_CACHE_PACK : 0)
  for (const pack of [...listPacks(disk, paths.packs), ...[...covered, ...cuts].map(([known]) => known)]) {
    if (isCachePack(pack) === isCache) last = Math.max(last, pack)
  }
  return last + 1
}
