// Every call that the repo makes to its disk. Tests put a disk here that fails, or loses power, at any one of them.
import * as fs from 'node:fs'
import { promisify } from 'node:util'
import { allocate, evict, freeSpace, punch, readIfCached } from './system-calls.js'

export interface FileFacts {
  readonly size: number
  readonly mtimeMs: number
}

/** What is written stays in the system's memory until `sync`, and a name until `syncDirectory`. */
export interface Disk {
  /** A file that this makes has mode 0600. */
  open(path: string, flags: string | number): number
  /** Never fails. */
  close(fd: number): void
  /** Short only at the end of the file. */
  readNow(fd: number, length: number, position: number): Buffer
  /** `into` is that long. */
  read(fd: number, length: number, position: number, into?: Buffer): Promise<Buffer>
  /** Fills the buffer if the system has all of it in memory, and never waits for the disk. */
  readIfCached(fd: number, into: Buffer, position: number): boolean
  /** All of it. After a failure, any part may have been written. */
  writeNow(fd: number, bytes: Buffer, position: number): void
  write(fd: number, parts: readonly Buffer[], position: number): Promise<void>
  truncate(fd: number, length: number): void
  /** To nothing, off the main thread: freeing a large file is slow. */
  cut(fd: number): Promise<void>
  /** Grows a file by blocks that are really set aside. */
  allocate(fd: number, from: number, to: number): void
  /** Frees a range, if the filesystem can. */
  punch(fd: number, from: number, to: number): void
  /** After a failure, what was written may never become durable, though a second call succeeds. */
  sync(fd: number): Promise<void>
  /** The same on this thread. */
  syncNow(fd: number): void
  /** Drops a synced file from the system's cache, so that reads show what the disk really has. */
  evict(fd: number): void
  syncDirectory(path: string): Promise<void>
  /** Returns whether it was missing. */
  makeDirectory(path: string): boolean
  rename(from: string, to: string): Promise<void>
  /** Like `rename`, and fails with EEXIST if the name is taken. The old name stays. */
  link(from: string, to: string): Promise<void>
  /** A file that is not there is no failure. */
  remove(path: string): Promise<void>
  list(directory: string): string[]
  stat(path: string): FileFacts | undefined
  size(fd: number): number
  /** Sets the time of last change to now. */
  touch(path: string): void
  space(path: string): { free: number; total: number }
}

const read = promisify(fs.read)
const writev = promisify(fs.writev)

export const systemDisk: Disk = {
  open: (path, flags) => fs.openSync(path, flags, 0o600),

  close(fd) {
    try {
      fs.closeSync(fd)
    } catch {
      // The descriptor is gone all the same, and whatever mattered was synced.
    }
  },

  readNow(fd, length, position) {
    const bytes = Buffer.allocUnsafe(length)
    for (let at = 0; at < length; ) {
      const count = fs.readSync(fd, bytes, at, length - at, position + at)
      if (count === 0) return bytes.subarray(0, at)
      at += count
    }
    return bytes
  },

  async read(fd, length, position, bytes = Buffer.allocUnsafe(length)) {
    for (let at = 0; at < length; ) {
      const { bytesRead } = await read(fd, bytes, at, length - at, position + at)
      if (bytesRead === 0) return bytes.subarray(0, at)
      at += bytesRead
    }
    return bytes
  },

  readIfCached,

  writeNow(fd, bytes, position) {
    for (let at = 0; at < bytes.length; ) at += fs.writeSync(fd, bytes, at, bytes.length - at, position + at)
  },

  async write(fd, parts, position) {
    const end = parts.reduce((sum, part) => sum + part.length, position)
    for (let at = position, rest = [...parts]; at < end; ) {
      const { bytesWritten } = await writev(fd, rest, at)
      at += bytesWritten
      if (at < end) rest = [Buffer.concat(rest).subarray(bytesWritten)]
    }
  },

  truncate: (fd, length) => fs.ftruncateSync(fd, length),
  cut: (fd) => promisify(fs.ftruncate)(fd, 0),
  allocate,
  punch,
  sync: promisify(fs.fdatasync),
  syncNow: (fd) => fs.fdatasyncSync(fd),
  evict,

  async syncDirectory(path) {
    const directory = await fs.promises.open(path, 'r')
    try {
      await directory.sync()
    } finally {
      await directory.close()
    }
  },

  makeDirectory: (path) => fs.mkdirSync(path, { recursive: true, mode: 0o700 }) !== undefined,
  rename: (from, to) => fs.promises.rename(from, to),
  link: (from, to) => fs.promises.link(from, to),

  remove: (path) =>
    fs.promises.unlink(path).catch((error: NodeJS.ErrnoException) => {
      if (error.code !== 'ENOENT') throw error
    }),

  list: (directory) => fs.readdirSync(directory),
  stat: (path) => fs.statSync(path, { throwIfNoEntry: false }),
  size: (fd) => fs.fstatSync(fd).size,
  touch: (path) => fs.utimesSync(path, new Date(), new Date()),
  space: freeSpace,
}
