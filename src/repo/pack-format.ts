// A pack is a CARv1 file whose one root is the empty identity CID.
import { close, readdirSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { join } from 'node:path'
import { type Cid, measureCid, multihashOf } from '../ipld/cid.js'
import { canVerify, matchesHash } from '../ipld/hash.js'
import { MAX_SECTION_BYTES } from '../ipld/store.js'

/** The length, then the dag-cbor map `{roots: [bafkqaaa], version: 1}`. */
export const PACK_HEADER = Buffer.from('19a265726f6f747381d82a4500015500006776657273696f6e01', 'hex')

const WINDOW_BYTES = 4 * MAX_SECTION_BYTES

export const packPath = (directory: string, pack: number): string => join(directory, `${pack}.car`)

/** Off the main thread, since closing a deleted pack is when the filesystem frees it, which is slow. Never fails. */
export const closePack = (fd: number): Promise<void> => new Promise((resolve) => close(fd, () => resolve()))

export function listPacks(directory: string): number[] {
  return readdirSync(directory)
    .filter((name) => /^[1-9]\d{0,13}\.car$/.test(name))
    .map((name) => Number.parseInt(name, 10))
    .sort((a, b) => a - b)
}

export interface Frame {
  readonly cid: Cid
  /** Where in the pack the block's bytes begin. */
  readonly offset: number
  readonly bytes: Buffer
}

/** The sound blocks between two offsets of a pack. After damage it searches on for the next frame that verifies. */
export async function* scanPack(path: string, from: number, to: number): AsyncGenerator<Frame> {
  const file = await open(path, 'r')
  try {
    for (let base = Math.max(from, PACK_HEADER.length); base < to; ) {
      const wanted = Math.min(WINDOW_BYTES, to - base)
      const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(wanted), 0, wanted, base)
      const window = buffer.subarray(0, bytesRead)
      const isLast = bytesRead < WINDOW_BYTES
      let at = 0
      while (at < (isLast ? bytesRead : bytesRead - MAX_SECTION_BYTES)) {
        const frame = frameAt(window, at)
        if (frame !== undefined && (await matchesHash(multihashOf(frame.cid), frame.bytes))) {
          yield { ...frame, offset: base + frame.offset }
          at = frame.offset + frame.bytes.length
        } else at++
      }
      if (isLast) return
      base += at
    }
  } finally {
    await file.close()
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
  if (!canVerify(multihashOf(cid))) return undefined
  return { cid, offset: at + cidLength, bytes: window.subarray(at + cidLength, end) }
}
