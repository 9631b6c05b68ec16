import { closeSync, write as writeAsync, writevSync } from 'node:fs'
import { constants } from 'node:os'
import { errnoOf } from '../../errors.js'
import { Request } from './request.js'
import { lastErrno, read, setNonBlocking, type Watch, watchDescriptor, write } from './syscalls.js'

export const MAX_WRITE_BYTES = 1024 * 1024
const HEADERS_BYTES = 8192
/**
 * How long to keep asking after a request. A program's next call mostly comes within this time, and waking a sleeping
 * thread for it would cost more than answering it.
 */
const SPIN_MS = 0.05
/** How long requests may follow one another before the event loop has a turn. */
const TURN_MS = 0.5
const MAX_VECTORS = 64
/** More than can be waiting at once. It ends the draining while a program keeps on asking. */
const MAX_DRAINED = 10_000

const { EAGAIN, EINTR, ENOENT } = constants.errno

/** Sends a notice that can block, off the main thread. An unknown inode or name is no failure. */
export type Lane = (message: Buffer) => Promise<void>

/** An open /dev/fuse. Requests are read on the main thread. */
export class Device {
  /** Settles when the kernel ends the connection, or on `close`. */
  readonly ended: Promise<void>
  readonly #fd: number
  readonly #request = new Request(MAX_WRITE_BYTES + HEADERS_BYTES)
  readonly #onRequest: (request: Request) => void
  readonly #watch: Watch
  #end!: () => void
  #isReading = true
  #isOpen = true
  #willSpin = false
  #turnEndsAt = 0
  #isClosing = false
  readonly #blockingSends = new Set<Promise<void>>()

  constructor(fd: number, onRequest: (request: Request) => void) {
    this.#fd = fd
    this.#onRequest = onRequest
    this.ended = new Promise((resolve) => {
      this.#end = resolve
    })
    setNonBlocking(fd)
    this.#watch = watchDescriptor(fd, this.#onReadable)
  }

  /** False if the kernel did not take it, because the request was abandoned or the mount is gone. */
  send(message: Buffer, data?: readonly Buffer[]): boolean {
    if (!this.#isOpen) return false
    return data?.length ? this.#sendParts(message, data) : write(this.#fd, message, message.length) >= 0
  }

  /** Sends, and looks out for the next request. Not for a notice: the wait would hold up the reply that follows it. */
  answer(message: Buffer, data?: readonly Buffer[]): boolean {
    this.#spinSoon()
    return this.send(message, data)
  }

  /** Its notices go one at a time, so that they never take up the thread pool that the answers need. */
  lane(): Lane {
    let last = Promise.resolve()
    return (message) => {
      last = last.then(() => this.#sendBlocking(message))
      return last
    }
  }

  /** Serves the requests that are waiting now. */
  drain(): void {
    for (let count = 0; count < MAX_DRAINED && this.#take(); count++);
  }

  /** Whatever is still mounted fails from here on. */
  async close(): Promise<void> {
    // A notice may be waiting for a request that only we can answer.
    this.#isClosing = true
    await Promise.all(this.#blockingSends)
    this.#stopReading()
    if (this.#isOpen) closeSync(this.#fd)
    this.#isOpen = false
  }

  async #sendBlocking(message: Buffer): Promise<void> {
    if (this.#isClosing) return
    const sending = new Promise<void>((resolve) => writeAsync(this.#fd, message, () => resolve()))
    this.#blockingSends.add(sending)
    await sending
    this.#blockingSends.delete(sending)
  }

  #sendParts(header: Buffer, data: readonly Buffer[]): boolean {
    try {
      writevSync(this.#fd, data.length < MAX_VECTORS ? [header, ...data] : [header, Buffer.concat(data)])
      return true
    } catch (error) {
      if (errnoOf(error) === 'ENOENT' || errnoOf(error) === 'ENODEV') return false
      throw error
    }
  }

  readonly #onReadable = (): void => {
    this.#turnEndsAt = performance.now() + TURN_MS
    this.#take()
  }

  /** Serves the next request, if there is one. */
  #take(): boolean {
    if (!this.#isReading) return false
    const { buffer } = this.#request
    const length = read(this.#fd, buffer, buffer.length)
    if (length > 0) {
      this.#onRequest(this.#request)
      return true
    }
    const errno = lastErrno()
    if (length === 0 || (errno !== EAGAIN && errno !== EINTR && errno !== ENOENT)) this.#stopReading()
    return false
  }

  /** A tick runs once the promises of the last request have settled, and before the event loop could sleep. */
  #spinSoon(): void {
    if (this.#willSpin) return
    this.#willSpin = true
    process.nextTick(this.#spin)
  }

  readonly #spin = (): void => {
    this.#willSpin = false
    const start = performance.now()
    if (start > this.#turnEndsAt) setImmediate(this.#nextTurn)
    else while (!this.#take() && performance.now() - start < SPIN_MS);
  }

  readonly #nextTurn = (): void => {
    this.#turnEndsAt = performance.now() + TURN_MS
    this.#spinSoon()
  }

  #stopReading(): void {
    if (this.#isReading) this.#watch.close()
    this.#isReading = false
    this.#end()
  }
}
