// The protobuf wire format, for what the libraries lose: bytes that are not UTF-8, and fields that they do not know.
import { CidfsError } from '../errors.js'

export const Wire = { varint: 0, fixed64: 1, bytes: 2, fixed32: 5 } as const

export const tag = (field: number, wire: number): number => field * 8 + wire

export function varintSize(value: number): number {
  let size = 1
  for (let rest = value; rest >= 128; rest = Math.floor(rest / 128)) size++
  return size
}

/** Returns the offset after the value. */
export function writeVarint(target: Buffer, offset: number, value: number): number {
  let at = offset
  let rest = value
  for (; rest >= 128; rest = Math.floor(rest / 128)) target[at++] = (rest % 128) | 128
  target[at++] = rest
  return at
}

export function malformed(reason: string): CidfsError {
  return new CidfsError('EIO', reason)
}

export class Reader {
  constructor(
    readonly buffer: Buffer,
    public at = 0,
    readonly end = buffer.length,
  ) {}

  get done(): boolean {
    return this.at >= this.end
  }

  /** Exact up to 2^53, and the nearest double above. */
  varint(): number {
    let value = 0
    for (let scale = 1; scale <= 2 ** 63 && this.at < this.end; scale *= 128) {
      const byte = this.buffer[this.at++] as number
      value += (byte & 0x7f) * scale
      if (byte < 0x80) return value
    }
    throw malformed('a protobuf number is cut off or too long')
  }

  int64(): bigint {
    const start = this.at
    this.varint()
    let value = 0n
    for (let at = this.at - 1; at >= start; at--) value = (value << 7n) | BigInt((this.buffer[at] as number) & 0x7f)
    return BigInt.asIntN(64, value)
  }

  uint32(): number {
    const value = this.varint()
    if (value > 0xffffffff) throw malformed('a 32-bit protobuf field is out of range')
    return value
  }

  fixed32(): number {
    return this.buffer.readUInt32LE(this.advance(4))
  }

  /** A view of the buffer, not a copy. */
  bytes(): Buffer {
    return this.buffer.subarray(this.advance(this.varint()), this.at)
  }

  byteString(): string {
    return this.buffer.toString('latin1', this.advance(this.varint()), this.at)
  }

  message(): Reader {
    return new Reader(this.buffer, this.advance(this.varint()), this.at)
  }

  /** Passes over a field whose tag began at `start`, and returns all of it, one character a byte. */
  unknown(fieldTag: number, start: number): string {
    const wire = fieldTag % 8
    if (fieldTag < 8) throw malformed('a protobuf field is numbered 0')
    if (wire === Wire.varint) this.varint()
    else if (wire === Wire.bytes) this.advance(this.varint())
    else if (wire === Wire.fixed32) this.advance(4)
    else if (wire === Wire.fixed64) this.advance(8)
    else throw malformed(`unknown protobuf wire type ${wire}`)
    return this.buffer.toString('latin1', start, this.at)
  }

  /** Moves on by `length` and returns where it was. */
  advance(length: number): number {
    if (length > this.end - this.at) throw malformed('a protobuf field is cut off')
    this.at += length
    return this.at - length
  }
}

// Small messages are built as strings of one character a byte, which is quicker than joining buffers.

export function varintString(value: number): string {
  let text = ''
  let rest = value
  for (; rest >= 128; rest = Math.floor(rest / 128)) text += String.fromCharCode((rest % 128) | 128)
  return text + String.fromCharCode(rest)
}

export const fixed32String = (value: number): string =>
  String.fromCharCode(value & 255, (value >>> 8) & 255, (value >>> 16) & 255, value >>> 24)

export const varintField = (fieldTag: number, value: number): string => varintString(fieldTag) + varintString(value)

export const bytesField = (fieldTag: number, bytes: string): string => varintField(fieldTag, bytes.length) + bytes
