import { errnoOf, type Log } from '../errors.js'
import { multihashOf } from '../ipld/cid.js'
import { tryLock } from './file-lock.js'
import type { Indexed } from './index/run-format.js'
import { isCachePack, listPacks, packPath, scanPack } from './pack-format.js'
import { type Packs, stampLoss, tryLockPack } from './packs.js'

const BATCH = 20_000
/** With no room on the disk, a repo still has to open. */
const KEEPING = { purpose: 'save', orKeep: true } as const

/**
 * Brings the index in line with the packs: those that dead processes left, and those whose part of the index is
 * damaged or gone. `thorough` also looks into packs that others hold, which is needed only when nothing may be missed.
 */
export async function recoverPacks(packs: Packs, log: Log, { thorough = false } = {}): Promise<void> {
  const { disk, paths, index } = packs
  index.refresh()
  const sizes = Array.from(
    new Set([...index.coverage.packs, ...listPacks(disk, paths.packs)]),
    (pack) => [pack, disk.stat(packPath(paths.packs, pack))?.size] as const,
  )
  // A collection with no room cuts a pack before it has indexed the copies, which are in a pack that it still holds.
  const hasShrunk = sizes.some(([pack, size = 0]) => size < index.coverage.endOf(pack))
  for (const [pack, size] of sizes) {
    const { coverage } = index
    if (size === coverage.endOf(pack) && coverage.gaps(pack, size).length === 0) continue
    if (size === undefined) await noteLoss(packs, pack, 0, log)
    else await recoverPack(packs, pack, log, thorough || hasShrunk)
  }
}

async function recoverPack(packs: Packs, pack: number, log: Log, thorough: boolean): Promise<void> {
  const { disk, paths, index } = packs
  const path = packPath(paths.packs, pack)
  // Shared, so that processes which open the repo together do not wait for one another, and miss nothing.
  const locked = tryLockPack(packs, pack, 'shared')
  // A writer's tail is left to it. Any other gap means that a part of the index was lost.
  const hasHoles = index.coverage.gaps(pack, index.coverage.endOf(pack)).length > 0
  const fd = locked ?? (thorough || hasHoles || index.faults > 0 ? openIfPresent(packs, path) : undefined)
  if (fd === undefined) return
  const { faults } = index
  try {
    index.refresh()
    const size = disk.size(fd)
    if (size > index.coverage.cutOf(pack)) {
      // It has come back from a backup, and any run may hold the mark that would hide its blocks.
      if (locked !== undefined) await index.discard()
      return
    }
    if (locked !== undefined && size < index.coverage.endOf(pack)) await noteLoss(packs, pack, size, log)
    await indexGaps(packs, pack, fd, size, locked !== undefined)
    // Nothing after the last sound block can be read, and blocks appended behind it would not form a valid CAR.
    const isTorn = locked !== undefined && index.coverage.endOf(pack) < size && tryLock(fd, 'exclusive')
    if (isTorn) cutTail(packs, pack, fd, size, faults)
  } finally {
    disk.close(fd)
  }
}

/** Only if nothing has changed since the scan: the lock was let go for a moment, and the index may have failed. */
function cutTail({ disk, index }: Packs, pack: number, fd: number, size: number, faults: number): void {
  index.refresh()
  if (disk.size(fd) === size && index.faults === faults) disk.truncate(fd, Math.min(size, index.coverage.endOf(pack)))
}

function openIfPresent({ disk }: Packs, path: string): number | undefined {
  try {
    return disk.open(path, 'r')
  } catch (error) {
    if (errnoOf(error) === 'ENOENT') return undefined
    throw error
  }
}

async function indexGaps(packs: Packs, pack: number, fd: number, size: number, isAbandoned: boolean): Promise<void> {
  const { disk, paths, index } = packs
  const gaps = index.coverage.gaps(pack, size)
  if (gaps.length === 0) return
  await disk.sync(fd)
  // If its writer's sync failed, the cache holds bytes that never reached the disk, and this sync says nothing of them.
  if (isAbandoned) disk.evict(fd)
  await disk.syncDirectory(paths.packs)
  for (const [from, to] of gaps) {
    let batch: Indexed[] = []
    let [start, end] = [from, from]
    const add = async (): Promise<void> => {
      if (end > start) await index.add(batch, { covered: [[pack, start, end]], cuts: [] }, KEEPING)
      ;[batch, start] = [[], end]
    }
    for await (const { cid, offset, bytes } of scanPack(disk, fd, from, to)) {
      end = offset + bytes.length
      if (batch.push({ multihash: multihashOf(cid), pack, offset, length: bytes.length }) >= BATCH) await add()
    }
    if (to < size) end = to
    await add()
  }
}

/** Left in the index, the blocks past `length` would seem to be here. */
async function noteLoss(packs: Packs, pack: number, length: number, log: Log): Promise<void> {
  const { disk, index, paths } = packs
  const isExpected = isCachePack(pack) || disk.stat(paths.collecting) !== undefined
  index.refresh()
  if (index.coverage.endOf(pack) <= length) return
  stampLoss(packs)
  let lost = 0
  if (!isExpected) {
    await index.scan((entry) => {
      if (entry.pack === pack && entry.offset + entry.length > length) lost++
    })
  }
  await index.add([], { covered: [], cuts: [[pack, length]] }, { ...KEEPING, durable: true })
  const what = length === 0 ? 'is gone with' : 'was cut short and lost'
  if (lost > 0) log.warn(`${packPath(paths.packs, pack)} ${what} ${lost} blocks; run \`cidfs fsck\``)
}
