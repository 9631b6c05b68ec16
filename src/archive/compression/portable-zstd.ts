// zstd in JavaScript, for a system without libzstd. fzstd decodes the blocks. The frames of RFC 8878 are read here,
// because it checks no checksum, takes any window, and expands all that it is given at once.
import { Decompress } from 'fzstd'
import loadXxhash, { type XXHashAPI } from 'xxhash-wasm'
import { messageOf } from '../../errors.js'
import type { ByteReader } from '../byte-reader.js'
import { cutOff, damaged, MAX_WINDOW_BYTES, windowTooLarge } from './faults.js'

const FRAME_MAGIC = 0xfd2fb528
/** Its last four bits are free. */
const SKIPPABLE_MAGIC = 0x184d2a50
const Descriptor = { singleSegment: 0x20, checksum: 0x04, dictionary: 0x03, contentSizeShift: 6 }
const BLOCK_HEADER_BYTES = 3
const REPEATED_BYTE_BLOCK = 1
const MAX_BLOCK_BYTES = 128 * 1024

export async function* portableZstd(reader: ByteReader): AsyncGenerator<Uint8Array> {
  const xxhash = await loadXxhash()
  while (!(await reader.isAtEnd())) {
    const magic = await read(reader, 4)
    if (magic.readUInt32LE() >>> 4 === SKIPPABLE_MAGIC >>> 4) await reader.skip((await read(reader, 4)).readUInt32LE())
    else if (magic.readUInt32LE() === FRAME_MAGIC) yield* decodeFrame(reader, magic, xxhash)
    else throw damaged('zstd', 'something else follows a frame')
  }
}

async function read(reader: ByteReader, length: number): Promise<Buffer> {
  if ((await reader.peek(length)).length < length) throw cutOff('zstd')
  return reader.read(length)
}

async function* decodeFrame(reader: ByteReader, magic: Buffer, xxhash: XXHashAPI): AsyncGenerator<Uint8Array> {
  const [descriptor = 0] = await read(reader, 1)
  const decoded: Uint8Array[] = []
  const decoder = new Decompress((bytes) => decoded.push(bytes))
  const checksum = descriptor & Descriptor.checksum ? xxhash.create64() : undefined
  // fzstd is told of no checksum, so that the last block is the end of its input.
  let input = [magic, Buffer.of(descriptor & ~Descriptor.checksum), await readFrameHeader(reader, descriptor)]
  for (let isLast = false; !isLast; input = []) {
    const header = await read(reader, BLOCK_HEADER_BYTES)
    const bits = header.readUIntLE(0, BLOCK_HEADER_BYTES)
    isLast = (bits & 1) === 1
    if (bits >> 3 > MAX_BLOCK_BYTES) throw damaged('zstd', 'a block is too large')
    const block = await read(reader, ((bits >> 1) & 3) === REPEATED_BYTE_BLOCK ? 1 : bits >> 3)
    try {
      decoder.push(Buffer.concat([...input, header, block]), isLast)
    } catch (error) {
      throw damaged('zstd', messageOf(error))
    }
    for (const bytes of decoded.splice(0)) {
      checksum?.update(bytes)
      yield bytes
    }
  }
  if (checksum && (await read(reader, 4)).readUInt32LE() !== Number(BigInt.asUintN(32, checksum.digest()))) {
    throw damaged('zstd', 'it does not match its checksum')
  }
}

/** What follows the descriptor: the window's size, or in a single segment the content's, which stands for it. */
async function readFrameHeader(reader: ByteReader, descriptor: number): Promise<Buffer> {
  if (descriptor & Descriptor.dictionary) throw damaged('zstd', 'it needs a dictionary')
  const isSingle = (descriptor & Descriptor.singleSegment) !== 0
  const sizeFlag = descriptor >> Descriptor.contentSizeShift
  const header = await read(reader, (isSingle ? 0 : 1) + (sizeFlag > 0 ? 2 ** sizeFlag : Number(isSingle)))
  const [first = 0] = header
  const window = isSingle
    ? header.reduceRight((size, byte) => size * 256 + byte, 0)
    : 2 ** (10 + (first >> 3)) * (1 + (first & 7) / 8)
  if (window > MAX_WINDOW_BYTES) throw windowTooLarge()
  return header
}
