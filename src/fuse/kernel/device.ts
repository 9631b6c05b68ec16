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
const MAX_VECTORS = 64

const { EAGAIN, EINTR, ENOENT } = constants.errno

/** An open /dev/fuse. Requests are read on the main thread, one for each turn of the event loop. */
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
  #isSpinning = false
  #lastActive = 0
  #blockingSends: Promise<void> = Promise.resolve()

  constructor(fd: number, onRequest: (request: Request) => void) {
    this.#fd = fd
    this.#onRequest = onRequest
    this.ended = new Promise((resolve) => {
      this.#end = resolve
    })
    setNonBlocking(fd)
    this.#watch = watchDescriptor(fd, this.#poll)
  }

  /** False if the kernel did not take it, because the request was abandoned or the mount is gone. */
  send(message: Buffer, data?: readonly Buffer[]): boolean {
    if (!this.#isOpen) return false
    const isTaken = data?.length ? this.#sendParts(message, data) : write(this.#fd, message, message.length) >= 0
    this.#keepSpinning()
    return isTaken
  }

  /** One at a time, so that they never take up the whole thread pool. An unknown inode or name is no failure. */
  sendBlocking(message: Buffer): Promise<void> {
    this.#blockingSends = this.#blockingSends.then(
      () => new Promise((resolve) => (this.#isOpen ? writeAsync(this.#fd, message, () => resolve()) : resolve())),
    )
    return this.#blockingSends
  }

  /** Whatever is still mounted fails from here on. */
  async close(): Promise<void> {
    // A notice may be waiting for a request that only we can answer.
    await this.#blockingSends
    this.#stopReading()
    if (this.#isOpen) closeSync(this.#fd)
    this.#isOpen = false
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

  readonly #poll = (): void => {
    if (!this.#isReading) return
    const { buffer } = this.#request
    if (read(this.#fd, buffer, buffer.length) >= 0) {
      this.#onRequest(this.#request)
      this.#keepSpinning()
      return
    }
    const errno = lastErrno()
    if (errno !== EAGAIN && errno !== EINTR && errno !== ENOENT) this.#stopReading()
  }

  #keepSpinning(): void {
    this.#lastActive = performance.now()
    if (this.#isSpinning) return
    this.#isSpinning = true
    setImmediate(this.#spin)
  }

  // A pending immediate keeps the event loop from sleeping, and the loop's own poll finds the next request.
  readonly #spin = (): void => {
    this.#isSpinning = this.#isReading && performance.now() - this.#lastActive < SPIN_MS
    if (this.#isSpinning) setImmediate(this.#spin)
  }

  #stopReading(): void {
    if (this.#isReading) this.#watch.close()
    this.#isReading = false
    this.#end()
  }
}
