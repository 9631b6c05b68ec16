// Checksums of the pieces of large blocks, so that a read checks only the pieces that it returns.
import { createRequire } from 'node:module'
import { crc32 } from 'node:zlib'
import type { Location } from './index/run-format.js'

export const PIECE_BYTES = 8 * 1024
const MIN_BLOCK_BYTES = 64 * 1024
const SUM_BYTES = 4

/**
 * A file a pack. It is never synced and need not be right: a sum is taken only of bytes that have
 * passed their hash, it starts from the block's multihash, and where it does not agree the block is hashed instead.
 */
export const sumsPath = (directory: string, pack: number): string => `${directory}/${pack}`

export const hasSums = ({ length }: Location): boolean => length >= MIN_BLOCK_BYTES

/** A block has at most twice as many pieces as its length holds whole ones, so those of two blocks never overlap. */
export const sumsRange = ({ offset }: Location, firstPiece: number, bytes: number): [length: number, at: number] => [
  Math.ceil(bytes / PIECE_BYTES) * SUM_BYTES,
  (2 * Math.floor(offset / PIECE_BYTES) + firstPiece) * SUM_BYTES,
]

type Crc32 = (bytes: Buffer, seed: number) => number

/** Both give the same sums. The package is three times as fast, where it has a binary for the platform. */
function loadCrc32(): Crc32 {
  try {
    return createRequire(import.meta.url)('@node-rs/crc32').crc32
  } catch {
    return crc32
  }
}

let quickCrc32: Crc32 | undefined

/** `pieces` starts at the piece of that number, and ends with a whole piece or with the block. */
export function sumsOf(multihash: string, pieces: Buffer, firstPiece = 0): Buffer {
  const sums = Buffer.allocUnsafe(Math.ceil(pieces.length / PIECE_BYTES) * SUM_BYTES)
  const seed = crc32(multihash)
  quickCrc32 ??= loadCrc32()
  for (let at = 0, piece = 0; at < pieces.length; at += PIECE_BYTES, piece++) {
    sums.writeUInt32BE(
      quickCrc32(pieces.subarray(at, at + PIECE_BYTES), (seed + firstPiece + piece) >>> 0),
      piece * SUM_BYTES,
    )
  }
  return sums
}
