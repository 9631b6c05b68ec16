import { clampSeconds, type Time } from '../../unixfs/attrs.js'
import type { Name } from '../../unixfs/name.js'
import { InHeader } from './protocol.js'

const HIGH = 2 ** 32

/**
 * The request that was read last. Its buffer is used again for the next one, so a handler takes all that it needs
 * before its first await. Offsets count from the end of the header.
 */
export class Request {
  readonly buffer: Buffer
  readonly #view: DataView

  constructor(size: number) {
    this.buffer = Buffer.allocUnsafeSlow(size)
    this.#view = new DataView(this.buffer.buffer)
  }

  get opcode(): number {
    return this.#view.getUint32(InHeader.opcode, true)
  }

  get unique(): number {
    return this.u64(InHeader.unique - InHeader.bytes)
  }

  get nodeId(): number {
    return this.u64(InHeader.nodeId - InHeader.bytes)
  }

  get uid(): number {
    return this.#view.getUint32(InHeader.uid, true)
  }

  get gid(): number {
    return this.#view.getUint32(InHeader.gid, true)
  }

  get pid(): number {
    return this.#view.getUint32(InHeader.pid, true)
  }

  u32(at: number): number {
    return this.#view.getUint32(InHeader.bytes + at, true)
  }

  u64(at: number): number {
    return this.u32(at) + this.u32(at + 4) * HIGH
  }

  time(secondsAt: number, nanosecondsAt: number): Time {
    const secs = this.u32(secondsAt) + (this.u32(secondsAt + 4) | 0) * HIGH
    return { secs: clampSeconds(secs), nsecs: this.u32(nanosecondsAt) }
  }

  /** A string that ends in NUL. The next one starts at `at + name.length + 1`. */
  name(at: number): Name {
    const start = InHeader.bytes + at
    let end = start
    while (this.buffer[end]) end++
    return this.buffer.toString('latin1', start, end)
  }

  /** A view, valid until the handler's first await. */
  bytes(at: number, length: number): Buffer {
    return this.buffer.subarray(InHeader.bytes + at, InHeader.bytes + at + length)
  }
}
