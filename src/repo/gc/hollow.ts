// Winning back the garbage of a pack that cannot be emptied, since one of its live blocks is damaged.
import { MAX_CID_BYTES } from '../../ipld/store.js'
import type { Location } from '../index/run-format.js'
import { PACK_HEADER } from '../pack-format.js'
import type { Repo } from '../repo.js'
import type { Live } from './marks.js'

/** Punches out what lies between the live blocks, where the filesystem can. The caller has locked the pack. */
export async function hollowOut({ disk, index }: Repo, pack: number, fd: number, live: Live): Promise<void> {
  const purge = (): Promise<boolean> =>
    index
      .purge((entry) => entry.pack === pack && !live.offsets.has(entry.offset))
      .then(
        () => true,
        () => false,
      )
  const isPurged = await purge()
  const kept = new Map<number, Location>()
  let last: { readonly key: string; readonly entry: Location } | undefined
  await index.scan((entry, keyOf) => {
    const key = keyOf()
    // A spare copy that is still in the index could be read in place of the live one.
    const copies = key === last?.key ? [last.entry, entry] : live.offsets.has(entry.offset) ? [entry] : []
    for (const copy of copies) if (copy.pack === pack) kept.set(copy.offset, copy)
    last = { key, entry }
  })
  let from = PACK_HEADER.length
  const blocks = [...kept.values()].sort((a, b) => a.offset - b.offset)
  for (const { offset, length } of [...blocks, { offset: disk.size(fd), length: 0 }]) {
    if (offset - MAX_CID_BYTES > from) disk.punch(fd, from, offset - MAX_CID_BYTES)
    from = offset + length
  }
  if (!isPurged) await purge()
}
