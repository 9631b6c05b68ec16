import { closeSync, fdatasyncSync, fstatSync, ftruncateSync, statSync } from 'node:fs'
import type { Log } from '../errors.js'
import { multihashOf } from '../ipld/cid.js'
import type { BlockIndex, Indexed } from './block-index.js'
import { listPacks, packPath, scanPack } from './pack-format.js'
import { tryLockPack } from './pack-writer.js'

const BATCH = 20_000

/** Brings the index in line with the packs that dead processes left. A missing index is rebuilt by the same steps. */
export async function recoverPacks(directory: string, index: BlockIndex, log: Log): Promise<void> {
  const recorded = index.packs()
  const packs = listPacks(directory)
  for (const pack of packs) {
    if (statSync(packPath(directory, pack), { throwIfNoEntry: false })?.size === index.indexedLength(pack)) continue
    const fd = tryLockPack(directory, pack)
    if (fd === undefined) continue
    try {
      await recoverPack(directory, pack, fd, index, log)
    } finally {
      closeSync(fd)
    }
  }
  const present = new Set(packs)
  for (const pack of recorded) {
    if (present.has(pack)) continue
    // Left in the index, its blocks would be counted on and never stored again.
    const lost = await dropEntries(index, (entry) => entry.pack === pack)
    if (lost > 0) log.warn(`${packPath(directory, pack)} is gone with ${lost} blocks; run \`cidfs fsck\``)
    await index.forgetPack(pack)
  }
}

async function recoverPack(directory: string, pack: number, fd: number, index: BlockIndex, log: Log): Promise<void> {
  index.refresh()
  const path = packPath(directory, pack)
  const { size } = fstatSync(fd)
  const indexed = index.indexedLength(pack)
  if (indexed !== undefined && size < indexed) {
    const lost = await dropEntries(index, (entry) => entry.pack === pack && entry.offset + entry.length > size)
    log.warn(`${path} was cut short and lost ${lost} blocks; run \`cidfs fsck\``)
  }
  fdatasyncSync(fd)
  const end = await indexPack(directory, pack, indexed !== undefined && indexed <= size ? indexed : 0, size, index)
  // Nothing after the last sound block can be read, and blocks appended behind it would not form a valid CAR.
  if (end < size) {
    ftruncateSync(fd, end)
    fdatasyncSync(fd)
  }
  await index.add([], [[pack, end]])
}

/** Indexes the sound blocks of a range that the index lacks. Returns where the last sound block ends. */
export async function indexPack(
  directory: string,
  pack: number,
  from: number,
  to: number,
  index: BlockIndex,
): Promise<number> {
  let end = from
  let batch: Indexed[] = []
  for await (const { cid, offset, bytes } of scanPack(packPath(directory, pack), from, to)) {
    const multihash = multihashOf(cid)
    if (index.find(multihash) === undefined) batch.push({ multihash, pack, offset, length: bytes.length })
    end = offset + bytes.length
    if (batch.length < BATCH) continue
    await index.add(batch, [])
    batch = []
  }
  await index.add(batch, [])
  return end
}

async function dropEntries(index: BlockIndex, isLost: (entry: Indexed) => boolean): Promise<number> {
  let count = 0
  for (const batch of index.batches()) {
    const lost = batch.filter(isLost)
    count += lost.length
    await index.remove(lost)
  }
  return count
}
