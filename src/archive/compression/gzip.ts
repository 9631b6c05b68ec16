// gzip on all cores. The input is cut at fixed places, so the output depends on nothing but the input and zlib.
import { promisify } from 'node:util'
import { constants, crc32, deflateRaw } from 'node:zlib'
import { mapAhead } from '../../ipld/scheduling.js'
import { ByteReader, type Chunks } from '../byte-reader.js'

const PIECE_BYTES = 1024 * 1024
const WINDOW_BYTES = 32 * 1024
const PARALLEL_PIECES = 4
/** With no name, time or system. */
const HEADER = Buffer.from('1f8b08000000000000ff', 'hex')
const EMPTY_LAST_BLOCK = Buffer.from('0300', 'hex')

const deflate = promisify(deflateRaw)

export async function* gzip(chunks: Chunks): AsyncGenerator<Buffer> {
  let [checksum, length] = [0, 0]
  let before: Buffer | undefined
  yield HEADER
  yield* mapAhead(piecesOf(chunks), PARALLEL_PIECES, (piece) => {
    // Each piece ends on a whole byte, and may refer to the end of the one before it.
    const options = { finishFlush: constants.Z_SYNC_FLUSH, chunkSize: 2 * PIECE_BYTES }
    const deflated = deflate(piece, before ? { ...options, dictionary: before } : options)
    before = piece.subarray(-WINDOW_BYTES)
    checksum = crc32(piece, checksum)
    length += piece.length
    return deflated
  })
  const trailer = Buffer.alloc(8)
  trailer.writeUInt32LE(length % 2 ** 32, trailer.writeUInt32LE(checksum))
  yield* [EMPTY_LAST_BLOCK, trailer]
}

async function* piecesOf(chunks: Chunks): AsyncGenerator<Buffer> {
  const reader = new ByteReader(chunks, 'the stream')
  try {
    while (!(await reader.isAtEnd())) {
      const piece = Buffer.allocUnsafeSlow(PIECE_BYTES)
      let filled = 0
      while (filled < PIECE_BYTES && !(await reader.isAtEnd())) {
        const copied = (await reader.peekSome()).copy(piece, filled)
        await reader.skip(copied)
        filled += copied
      }
      yield piece.subarray(0, filled)
    }
  } finally {
    await reader.close()
  }
}
