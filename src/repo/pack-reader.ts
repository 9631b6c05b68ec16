import { openSync, read, readSync } from 'node:fs'
import { promisify } from 'node:util'
import { OFF_THREAD_BYTES } from '../ipld/scheduling.js'
import type { Location } from './block-index.js'
import { closePack, packPath } from './pack-format.js'

const readAsync = promisify(read)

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
  readNow({ pack, offset, length }: Location): Buffer | undefined {
    const bytes = Buffer.allocUnsafe(length)
    return readSync(this.#file(pack).fd, bytes, 0, length, offset) === length ? bytes : undefined
  }

  /** The same, off the main thread if that pays. */
  async read(location: Location): Promise<Buffer | undefined> {
    const { pack, offset, length } = location
    if (length < OFF_THREAD_BYTES) return this.readNow(location)
    const file = this.#file(pack)
    const bytes = Buffer.allocUnsafe(length)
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
      void closePack(fd)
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
