import { decode } from '@ipld/dag-cbor'
import { CID } from 'multiformats/cid'
import { CidfsError } from '../../errors.js'
import { type Cid, cidFromBytes, fromCID, measureCid } from '../../ipld/cid.js'
import { verifyBlock } from '../../ipld/hash.js'
import { mapAhead } from '../../ipld/scheduling.js'
import { type BlockStore, MAX_SECTION_BYTES } from '../../ipld/store.js'
import { ByteReader, type Chunks } from '../byte-reader.js'

const MAX_VARINT_BYTES = 9
const PARALLEL_BLOCKS = 4
/** What follows the pragma of a CARv2. Its numbers are 64 bits, little-endian. */
const V2_HEADER = { bytes: 40, dataOffsetAt: 16, dataSizeAt: 24 }

export interface CarSummary {
  readonly roots: Cid[]
  readonly blocks: number
  readonly bytes: number
}

interface Header {
  readonly version?: unknown
  readonly roots?: unknown
}

const malformed = (reason: string): CidfsError => new CidfsError('EIO', reason)
const notACar = (): CidfsError => malformed('it is not a CAR file')

/** Verifies and stores every block of a CARv1 or CARv2. They need not make up whole trees. */
export async function readCar(store: Pick<BlockStore, 'put'>, chunks: Chunks): Promise<CarSummary> {
  const reader = new ByteReader(chunks, 'the CAR')
  try {
    if (await reader.isAtEnd()) throw malformed('it is empty')
    let header = await readHeader(reader)
    let end = Infinity
    if (header.version === 2) {
      end = await enterPayload(reader)
      header = await readHeader(reader)
    }
    const summary = { roots: rootsOf(header), blocks: 0, bytes: 0 }
    const verified = mapAhead(blocksOf(reader, end), PARALLEL_BLOCKS, async (block) => {
      await verifyBlock(block.cid, block.bytes)
      return block
    })
    for await (const { cid, bytes } of verified) {
      await store.put(cid, bytes)
      summary.blocks++
      summary.bytes += bytes.length
    }
    // A CARv2's index is of no use here, but whoever writes it to a pipe must be able to finish.
    for await (const _ of reader.rest());
    return summary
  } finally {
    await reader.close()
  }
}

async function readLength(reader: ByteReader): Promise<number> {
  const bytes = await reader.peek(MAX_VARINT_BYTES)
  const last = bytes.findIndex((byte) => byte < 0x80)
  if (last < 0 && bytes.length < MAX_VARINT_BYTES) throw reader.cutOff()
  if (last < 0) return Infinity
  return (await reader.read(last + 1)).reduceRight((length, byte) => length * 128 + (byte & 0x7f), 0)
}

async function readHeader(reader: ByteReader): Promise<Header> {
  const length = await readLength(reader)
  const [first] = await reader.peek(1)
  const isCborMap = first === undefined || first >> 5 === 5
  if (length === 0 || length > MAX_SECTION_BYTES || !isCborMap) throw notACar()
  const bytes = await reader.read(length)
  try {
    return decode<Header>(bytes)
  } catch {
    throw notACar()
  }
}

function rootsOf({ version, roots }: Header): Cid[] {
  if (typeof version === 'number' && version !== 1) throw malformed(`CAR version ${version} is not supported`)
  if (version !== 1 || !Array.isArray(roots)) throw notACar()
  return roots.map((root) => {
    if (!(root instanceof CID)) throw malformed('a root in its header is not a CID')
    return fromCID(root)
  })
}

/** Moves to the CARv1 within a CARv2, and returns where that ends. */
async function enterPayload(reader: ByteReader): Promise<number> {
  const header = await reader.read(V2_HEADER.bytes)
  const offset = Number(header.readBigUInt64LE(V2_HEADER.dataOffsetAt))
  const size = Number(header.readBigUInt64LE(V2_HEADER.dataSizeAt))
  if (offset < reader.position || size === 0 || !Number.isSafeInteger(offset + size)) {
    throw malformed('its CARv2 header does not say where the data is')
  }
  await reader.skip(offset - reader.position)
  return offset + size
}

/** A section is refused by its declared length, before any memory goes to it. */
async function* blocksOf(reader: ByteReader, end: number): AsyncGenerator<{ cid: Cid; bytes: Buffer }> {
  while (end === Infinity ? !(await reader.isAtEnd()) : reader.position < end) {
    const start = reader.position
    const length = await readLength(reader)
    if (length === 0) return skipPadding(reader, end, start)
    if (length > MAX_SECTION_BYTES) throw malformed(`the block at byte ${start} is over the limit of 2 MiB`)
    if (reader.position + length > end) throw malformed(`the block at byte ${start} runs past the end of the data`)
    const section = await reader.readCopy(length)
    const cidLength = measureCid(section, 0, length)
    if (cidLength === 0) throw malformed(`the block at byte ${start} has no valid CID`)
    yield { cid: cidFromBytes(section, 0, cidLength), bytes: section.subarray(cidLength) }
  }
}

/** Filecoin pads CARs with zeros. */
async function skipPadding(reader: ByteReader, end: number, start: number): Promise<void> {
  for await (const bytes of end === Infinity ? reader.rest() : reader.stream(end - reader.position)) {
    if (!bytes.equals(Buffer.alloc(bytes.length))) throw malformed(`the block at byte ${start} has no length`)
  }
}
