// CARs from outside, in files or from remotes. `@ipld/car` reads the headers and the sections. It believes any length
// that it is told and takes padding for an error, so the limits and the padding are dealt with here.
import { CidfsError, messageOf } from '../errors.js'
import { type Cid, fromCID } from './cid.js'
import { verifyBlock } from './hash.js'
import { mapAhead } from './scheduling.js'
import { type BlockStore, MAX_SECTION_BYTES } from './store.js'

type Decoder = typeof import('@ipld/car/decoder')
type BytesReader = ReturnType<Decoder['asyncIterableReader']>
type Chunks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>

const PARALLEL_BLOCKS = 4
/** The library reads a length from this many bytes. */
const VARINT_BYTES = 8
const CBOR_MAP = 5
/** Before the data of a CARv2. The library holds on to all that it passes over. */
const MAX_GAP_BYTES = 64 * 1024 * 1024
const PADDING_STEP_BYTES = 64 * 1024

export interface CarBlock {
  readonly cid: Cid
  readonly bytes: Buffer
}

export interface CarSummary {
  readonly roots: Cid[]
  readonly blocks: number
  readonly bytes: number
}

const malformed = (reason: string): CidfsError => new CidfsError('EIO', reason)
const notACar = (): CidfsError => malformed('it is not a CAR file')

/** Verifies and stores every block of a CARv1 or CARv2. They need not make up whole trees. */
export async function readCar(store: Pick<BlockStore, 'put'>, chunks: Chunks): Promise<CarSummary> {
  const car = new Car(await import('@ipld/car/decoder'), chunks)
  try {
    const summary = { roots: await car.readHeader(), blocks: 0, bytes: 0 }
    const verified = mapAhead(car.blocks(), PARALLEL_BLOCKS, async (block) => {
      await verifyBlock(block.cid, block.bytes)
      return block
    })
    for await (const { cid, bytes } of verified) {
      await store.put(cid, bytes)
      summary.blocks++
      summary.bytes += bytes.length
    }
    await car.readRest()
    return summary
  } finally {
    await car.close()
  }
}

/** The unverified blocks. What follows them is left unread, since a remote could send padding for ever. */
export async function* carBlocks(chunks: Chunks): AsyncGenerator<CarBlock> {
  const car = new Car(await import('@ipld/car/decoder'), chunks)
  try {
    await car.readHeader()
    yield* car.blocks()
  } finally {
    await car.close()
  }
}

class Car {
  readonly #decoder: Decoder
  readonly #source: AsyncGenerator<Uint8Array>
  readonly #reader: BytesReader
  #received = 0
  #isExhausted = false
  /** The stream's own failure, which is passed on as it is. */
  #failure: unknown
  /** Where the data of a CARv2 ends. */
  #end = Infinity

  constructor(decoder: Decoder, chunks: Chunks) {
    this.#decoder = decoder
    this.#source = this.#watch(chunks)
    const reader = decoder.asyncIterableReader(this.#source)
    this.#reader = {
      upTo: (length) => reader.upTo(length),
      exactly(length, seek) {
        if (length > MAX_SECTION_BYTES) throw new RangeError('too long')
        return reader.exactly(length, seek)
      },
      seek(length) {
        if (length >= 0 && length <= MAX_GAP_BYTES) return reader.seek(length)
        throw malformed('its CARv2 header does not put the data within the next 64 MiB')
      },
      get pos() {
        return reader.pos
      },
    }
  }

  /** Returns the roots. */
  async readHeader(): Promise<Cid[]> {
    const start = await this.#reader.upTo(VARINT_BYTES)
    if (start.length === 0) throw malformed('it is empty')
    // Otherwise a short text would be reported as a CAR that is cut off.
    const first = start[start.findIndex((byte) => byte < 0x80) + 1]
    if (first !== undefined && first >> 5 !== CBOR_MAP) throw notACar()
    const header = await this.#decoder.readHeader(this.#reader).catch((error) => {
      const version = /^Invalid CAR version: (\d+)/.exec(messageOf(error))?.[1]
      throw this.#explain(error, version ? malformed(`CAR version ${version} is not supported`) : notACar())
    })
    if (header.version === 2) this.#end = header.dataOffset + header.dataSize
    if (this.#end < this.#reader.pos) throw malformed('its CARv2 header does not say where the data is')
    return header.roots.map(fromCID)
  }

  /** Stops at padding. A block is refused by its declared length, before any memory goes to it. */
  async *blocks(): AsyncGenerator<CarBlock> {
    const reader = this.#reader
    while (reader.pos < this.#end) {
      const fault = this.#faultHere()
      const head = await reader.upTo(VARINT_BYTES)
      if (head[0] === 0 || (head.length === 0 && this.#end === Infinity)) return
      if (declaredLength(head) > MAX_SECTION_BYTES) throw fault('is over the limit of 2 MiB')
      try {
        const { cid, blockLength } = await this.#decoder.readBlockHead(reader)
        if (blockLength < 0) throw fault('has no valid CID')
        if (reader.pos + blockLength > this.#end) throw fault('runs past the end of the data')
        const { buffer, byteOffset, length } = await reader.exactly(blockLength, true)
        yield { cid: fromCID(cid), bytes: Buffer.from(buffer, byteOffset, length) }
      } catch (error) {
        throw this.#explain(error, fault('has no valid CID'))
      }
    }
  }

  /** Filecoin pads CARs with zeros. A CARv2's index is of no use, but whoever writes it to a pipe must be able to finish. */
  async readRest(): Promise<void> {
    const reader = this.#reader
    const fault = this.#faultHere()
    while (reader.pos < this.#end) {
      const bytes = await reader.upTo(Math.min(PADDING_STEP_BYTES, this.#end - reader.pos))
      if (bytes.length === 0 && this.#end === Infinity) return
      if (bytes.length === 0) throw this.#cutOff()
      if (!Buffer.alloc(bytes.length).equals(bytes)) throw fault('has no length')
      reader.seek(bytes.length)
    }
    for await (const _ of this.#source);
  }

  /** Lets go of the stream. */
  async close(): Promise<void> {
    await this.#source.return(undefined)
  }

  async *#watch(chunks: Chunks): AsyncGenerator<Uint8Array> {
    try {
      for await (const chunk of chunks) {
        this.#received += chunk.length
        yield chunk
      }
      this.#isExhausted = true
    } catch (error) {
      this.#failure = error
      throw error
    }
  }

  #faultHere(): (reason: string) => CidfsError {
    const { pos } = this.#reader
    return (reason) => malformed(`the block at byte ${pos} ${reason}`)
  }

  /** The library's errors name no place, and have no type. */
  #explain(error: unknown, otherwise: CidfsError): unknown {
    if (error === this.#failure || error instanceof CidfsError) return error
    return this.#isExhausted && /end of data|decode varint/.test(messageOf(error)) ? this.#cutOff() : otherwise
  }

  #cutOff(): CidfsError {
    return malformed(`the CAR is cut off after ${this.#received} bytes`)
  }
}

/** At least this, if the varint goes on. */
function declaredLength(head: Uint8Array): number {
  const last = head.findIndex((byte) => byte < 0x80)
  return head.subarray(0, last < 0 ? undefined : last + 1).reduceRight((sum, byte) => sum * 128 + (byte & 0x7f), 0)
}
