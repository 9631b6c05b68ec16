import { CidfsError } from '../errors.js'

export type Chunks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>

const NOTHING: Buffer = Buffer.alloc(0)

/** Reads a stream by lengths. What it returns may be a view of the stream's own buffers, which must not change. */
export class ByteReader {
  /** How many bytes have been consumed. */
  position = 0
  readonly #source: AsyncIterator<Uint8Array> | Iterator<Uint8Array>
  readonly #what: string
  #buffered = NOTHING

  /** `what` names the stream in the error for an early end. */
  constructor(source: Chunks, what: string) {
    this.#source = Symbol.asyncIterator in source ? source[Symbol.asyncIterator]() : source[Symbol.iterator]()
    this.#what = what
  }

  /** The next bytes, left unconsumed. Fewer only at the end. */
  async peek(length: number): Promise<Buffer> {
    while (this.#buffered.length < length) {
      const chunk = await this.#pull()
      if (chunk === undefined) break
      this.#buffered = this.#buffered.length > 0 ? Buffer.concat([this.#buffered, chunk]) : chunk
    }
    return this.#buffered.subarray(0, length)
  }

  /** The bytes that are at hand, left unconsumed. None only at the end. */
  async peekSome(): Promise<Buffer> {
    if (this.#buffered.length === 0) await this.peek(1)
    return this.#buffered
  }

  async isAtEnd(): Promise<boolean> {
    return this.#buffered.length === 0 && (await this.peek(1)).length === 0
  }

  /** Exactly this many bytes. */
  read(length: number): Buffer | Promise<Buffer> {
    return this.#buffered.length >= length ? this.#consume(length) : this.readCopy(length)
  }

  /** Like `read`, into a buffer that is the caller's to keep. */
  async readCopy(length: number): Promise<Buffer> {
    const bytes = Buffer.allocUnsafe(length)
    for (let filled = 0; filled < length; ) {
      if (this.#buffered.length === 0) await this.#refill()
      filled += this.#consume(length - filled).copy(bytes, filled)
    }
    return bytes
  }

  /** Exactly this many bytes, in the pieces that they came in. */
  async *stream(length: number): AsyncGenerator<Buffer> {
    for (const end = this.position + length; this.position < end; ) {
      if (this.#buffered.length === 0) await this.#refill()
      yield this.#consume(end - this.position)
    }
  }

  async skip(length: number): Promise<void> {
    for (const end = this.position + length; this.position < end; this.#consume(end - this.position)) {
      if (this.#buffered.length === 0) await this.#refill()
    }
  }

  /** All that is left. */
  async *rest(): AsyncGenerator<Buffer> {
    while (!(await this.isAtEnd())) yield this.#consume(Infinity)
  }

  /** Lets go of the stream. */
  async close(): Promise<void> {
    await this.#source.return?.()
  }

  cutOff(): CidfsError {
    return new CidfsError('EIO', `${this.#what} is cut off after ${this.position + this.#buffered.length} bytes`)
  }

  #consume(atMost: number): Buffer {
    const taken = this.#buffered.subarray(0, atMost)
    this.#buffered = this.#buffered.subarray(taken.length)
    this.position += taken.length
    return taken
  }

  async #refill(): Promise<void> {
    const chunk = await this.#pull()
    if (chunk === undefined) throw this.cutOff()
    this.#buffered = chunk
  }

  async #pull(): Promise<Buffer | undefined> {
    const { done, value } = await this.#source.next()
    if (done) return undefined
    return Buffer.isBuffer(value) ? value : Buffer.from(value.buffer, value.byteOffset, value.length)
  }
}
