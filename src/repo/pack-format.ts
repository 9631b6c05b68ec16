// A pack is a CARv1 file whose one root is the empty identity CID.

import { errnoOf } from '../errors.js'
import { type Cid, inlineBlockOf, measureCid, multihashOf } from '../ipld/cid.js'
import { canVerify, matchesHash } from '../ipld/hash.js'
import { pacer } from '../ipld/scheduling.js'
import { MAX_SECTION_BYTES } from '../ipld/store.js'
import type { Disk } from './disk.js'

/** The length, then the dag-cbor map `{roots: [bafkqaaa], version: 1}`. */
export const PACK_HEADER = Buffer.from('19a265726f6f747381d82a4500015500006776657273696f6e01', 'hex')

const WINDOW_BYTES = 4 * MAX_SECTION_BYTES
const SECTOR_BYTES = 4096
const MAX_BAD_SECTORS = 64

/** The numbers from here on are of packs that hold only what was fetched. */
export const FIRST_CACHE_PACK = 2 ** 47

export const isCachePack = (pack: number): boolean => pack >= FIRST_CACHE_PACK

export const packPath = (directory: string, pack: number): string =>
  isCachePack(pack) ? `${directory}/${pack - FIRST_CACHE_PACK}.cache.car` : `${directory}/${pack}.car`

export function listPacks(disk: Disk, directory: string): number[] {
  return disk
    .list(directory)
    .filter((name) => /^[1-9]\d{0,13}(\.cache)?\.car$/.test(name))
    .map((name) => Number.parseInt(name, 10) + (name.includes('cache') ? FIRST_CACHE_PACK : 0))
    .sort((a, b) => a - b)
}

export interface Frame {
  readonly cid: Cid
  /** Where in the pack the block's bytes begin. */
  readonly offset: number
  readonly bytes: Buffer
}

/** Zeros stand for the sectors that cannot be read, unless they are many or all: then it is the disk that has failed. */
async function readAroundBadSectors(
  disk: Disk,
  fd: number,
  length: number,
  position: number,
  failure: unknown,
): Promise<Buffer> {
  const window = Buffer.alloc(length)
  let [bad, all] = [0, 0]
  for (let at = 0, end = 0; at < length; at = end, all++) {
    end = Math.min(length, at + SECTOR_BYTES - ((position + at) % SECTOR_BYTES))
    const sector = await disk.read(fd, end - at, position + at).catch(() => undefined)
    if (sector === undefined && ++bad > MAX_BAD_SECTORS) throw failure
    sector?.copy(window, at)
  }
  if (bad === all) throw failure
  return window
}

/** The sound blocks between two offsets of a pack. After damage it searches on for the next frame that verifies. */
export async function* scanPack(
  disk: Disk,
  fd: number,
  from: number,
  to: number,
  { passesBadSectors = false } = {},
): AsyncGenerator<Frame> {
  const pace = pacer()
  for (let base = Math.max(from, PACK_HEADER.length); base < to; ) {
    const length = Math.min(WINDOW_BYTES, to - base)
    const window = await disk.read(fd, length, base).catch((error) => {
      if (!passesBadSectors || errnoOf(error) !== 'EIO') throw error
      return readAroundBadSectors(disk, fd, length, base, error)
    })
    const isLast = window.length < WINDOW_BYTES
    let at = 0
    while (at < (isLast ? window.length : window.length - MAX_SECTION_BYTES)) {
      const frame = frameAt(window, at)
      if (frame !== undefined && (await matchesHash(multihashOf(frame.cid), frame.bytes))) {
        yield { cid: frame.cid, bytes: frame.bytes, offset: base + frame.offset }
        at = frame.offset + frame.bytes.length
        await pace()
      } else if (++at % 4096 === 0) await pace()
    }
    if (isLast) return
    base += at
  }
}

function frameAt(window: Buffer, start: number): Frame | undefined {
  let at = start
  let length = 0
  for (let scale = 1; ; scale *= 128) {
    const byte = window[at++]
    if (byte === undefined || scale > MAX_SECTION_BYTES) return undefined
    length += (byte & 0x7f) * scale
    if (byte < 0x80) break
  }
  const end = at + length
  const cidLength = length <= MAX_SECTION_BYTES && end <= window.length ? measureCid(window, at, end) : 0
  if (cidLength === 0) return undefined
  const cid = window.toString('latin1', at, at + cidLength) as Cid
  // No inline block is ever stored, and five bytes of any file could pass for an empty one.
  if (!canVerify(multihashOf(cid)) || inlineBlockOf(cid) !== undefined) return undefined
  return { cid, offset: at + cidLength, bytes: window.subarray(at + cidLength, end) }
}
