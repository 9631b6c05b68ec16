import type { Disk } from '../disk.js'
import {
  checkPage,
  decodeFooter,
  Entry,
  type Footer,
  footerLength,
  KEY_BYTES,
  type Location,
  locationAt,
  PAGE_BYTES,
  PAGE_ENTRIES,
  prefixAt,
  TRAILER_BYTES,
} from './run-format.js'

/** A run keeps this many pages, about 4 MB. A larger one keeps the first that are read. */
const MAX_CACHED_PAGES = 2048

type Read = (length: number, position: number) => Buffer

/** Reads one run, which never changes. Every method throws if the run is damaged. */
export class Run {
  readonly footer: Footer
  /** Undefined while it is only in memory. */
  readonly path: string | undefined
  readonly #read: Read
  readonly #close: () => void
  readonly #pages = new Map<number, Buffer>()
  #users = 1

  static open(disk: Disk, path: string): Run {
    const fd = disk.open(path, 'r')
    try {
      const read: Read = (length, position) => disk.readNow(fd, length, position)
      return new Run(path, disk.size(fd), read, () => disk.close(fd))
    } catch (error) {
      disk.close(fd)
      throw error
    }
  }

  static inMemory(bytes: Buffer, path?: string): Run {
    const read: Read = (length, position) => bytes.subarray(position, position + length)
    return new Run(path, bytes.length, read, () => {})
  }

  private constructor(path: string | undefined, size: number, read: Read, close: () => void) {
    const trailer = read(TRAILER_BYTES, Math.max(0, size - TRAILER_BYTES))
    const length = footerLength(trailer, size)
    this.footer = decodeFooter(read(length, size - TRAILER_BYTES - length), trailer)
    this.path = path
    this.#read = read
    this.#close = close
  }

  /** Calls `visit` with each entry for a key, until it returns true. Returns whether it did. */
  search(key: string, prefix: number, visit: (location: Location) => boolean): boolean {
    const { fences } = this.footer
    let low = 0
    for (let high = fences.length; low < high; ) {
      const middle = (low + high) >> 1
      if ((fences[middle] as number) < prefix) low = middle + 1
      else high = middle
    }
    for (let number = Math.max(0, low - 1); (fences[number] ?? Infinity) <= prefix; number++) {
      const page = this.#cachedPage(number)
      let slot = 0
      for (let high = page.length / Entry.bytes; slot < high; ) {
        const middle = (slot + high) >> 1
        if (prefixAt(page, middle * Entry.bytes) < prefix) slot = middle + 1
        else high = middle
      }
      for (let at = slot * Entry.bytes; at < page.length && prefixAt(page, at) === prefix; at += Entry.bytes) {
        if (hasKey(page, at, key) && visit(locationAt(page, at))) return true
      }
    }
    return false
  }

  /** The entries of a page, or undefined past the last. */
  page(number: number): Buffer | undefined {
    const count = Math.min(PAGE_ENTRIES, this.footer.count - number * PAGE_ENTRIES)
    return count > 0 ? checkPage(this.#read(PAGE_BYTES, number * PAGE_BYTES), number, count) : undefined
  }

  hold(): this {
    this.#users++
    return this
  }

  release(): void {
    if (--this.#users === 0) this.#close()
  }

  #cachedPage(number: number): Buffer {
    const cached = this.#pages.get(number)
    if (cached !== undefined) return cached
    const page = this.page(number) as Buffer
    if (this.#pages.size < MAX_CACHED_PAGES) this.#pages.set(number, page)
    return page
  }
}

function hasKey(page: Buffer, at: number, key: string): boolean {
  for (let byte = 0; byte < KEY_BYTES; byte++) if (page[at + byte] !== key.charCodeAt(byte)) return false
  return true
}
