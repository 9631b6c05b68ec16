import { malformed } from '../../ipld/protobuf.js'
import { MAX_MESSAGE_BYTES } from './message.js'

/** Enough for the limit, at seven bits a byte. */
const MAX_LENGTH_BYTES = 4

/** Cuts a stream into messages, each of which has its length before it. */
export class FrameReader {
  #length = 0
  #lengthBytes = 0
  #frame: Buffer | undefined
  #filled = 0

  /** The room taken by a message that has not all come. */
  get heldBytes(): number {
    return this.#frame?.length ?? 0
  }

  /** Returns the messages that `chunk` completes. Throws as soon as one is known to be too long. */
  push(chunk: Uint8Array): Buffer[] {
    const frames: Buffer[] = []
    for (let at = 0; at < chunk.length; ) {
      if (this.#frame === undefined) this.#readLength(chunk[at++] as number)
      const frame = this.#frame
      if (frame === undefined) continue
      const part = chunk.subarray(at, at + frame.length - this.#filled)
      frame.set(part, this.#filled)
      at += part.length
      this.#filled += part.length
      if (this.#filled < frame.length) break
      frames.push(frame)
      this.#frame = undefined
    }
    return frames
  }

  #readLength(byte: number): void {
    this.#length += (byte & 0x7f) * 128 ** this.#lengthBytes++
    const isLast = byte < 0x80
    if (this.#length > MAX_MESSAGE_BYTES || (!isLast && this.#lengthBytes === MAX_LENGTH_BYTES)) {
      throw malformed(`it is over the limit of ${MAX_MESSAGE_BYTES} bytes`)
    }
    if (!isLast) return
    this.#frame = Buffer.allocUnsafe(this.#length)
    this.#filled = 0
    this.#length = 0
    this.#lengthBytes = 0
  }
}
