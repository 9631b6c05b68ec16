import { closeSync, openSync, read, readSync } from 'node:fs'
import { promisify } from 'node:util'
import type { Location } from './block-index.js'
import { packPath } from './pack-format.js'

const readAsync = promisify(read)

/** Below this size a trip through the thread pool costs more than the read. */
const ASYNC_BYTES = 128 * 1024
const MAX_OPEN = 64
/** An open descriptor keeps a collected pack's space in use, so none is kept for long. */
const KEEP_OPEN_MS = 1000

/** Reads ranges of packs, keeping descriptors open between reads. */
export class PackReader {
  readonly #directory: string
  readonly #open = new Map<number, { fd: number; readers: number }>()
  #timer: NodeJS.Timeout | undefined

  constructor(directory: string) {
    this.#directory = directory
  }

  /** Undefined if the pack ends too soon. Throws ENOENT if it is gone. */
  async read({ pack, offset, length }: Location): Promise<Buffer | undefined> {
    const file = this.#file(pack)
    const bytes = Buffer.allocUnsafe(length)
    if (length < ASYNC_BYTES) return readSync(file.fd, bytes, 0, length, offset) === length ? bytes : undefined
    file.readers++
    try {
      return (await readAsync(file.fd, bytes, 0, length, offset)).bytesRead === length ? bytes : undefined
    } finally {
      file.readers--
    }
  }

  closeIdle(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
    for (const [pack, { fd, readers }] of this.#open) {
      if (readers > 0) continue
      closeSync(fd)
      this.#open.delete(pack)
    }
    if (this.#open.size > 0) this.#closeLater()
  }

  #file(pack: number): { fd: number; readers: number } {
    let file = this.#open.get(pack)
    if (file === undefined) {
      if (this.#open.size >= MAX_OPEN) this.closeIdle()
      file = { fd: openSync(packPath(this.#directory, pack), 'r'), readers: 0 }
      this.#open.set(pack, file)
      this.#closeLater()
    }
    return file
  }

  #closeLater(): void {
    this.#timer ??= setTimeout(() => this.closeIdle(), KEEP_OPEN_MS).unref()
  }
}
