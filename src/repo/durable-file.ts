import { randomUUID } from 'node:crypto'
import { dirname, join } from 'node:path'
import { errnoOf } from '../errors.js'
import { type Disk, systemDisk } from './disk.js'

/** Makes the creation, renaming and removal of a directory's entries durable. */
export const syncDirectory = (path: string): Promise<void> => systemDisk.syncDirectory(path)

/** After a crash the file, mode 0600, is whole: old or new. A crash can leave a stray name that starts with a dot. */
export const replaceFile = (path: string, content: string | Uint8Array, disk = systemDisk): Promise<void> =>
  putInPlace(disk, path, content, disk.rename)

/** The same, and fails with EEXIST if the file is there. */
export const createFile = (path: string, content: string | Uint8Array, disk = systemDisk): Promise<void> =>
  putInPlace(disk, path, content, (temporary) => disk.link(temporary, path).then(() => disk.remove(temporary)))

async function putInPlace(disk: Disk, path: string, content: string | Uint8Array, move: Disk['rename']): Promise<void> {
  const temporary = join(dirname(path), `.${randomUUID()}`)
  try {
    const fd = disk.open(temporary, 'wx')
    try {
      await disk.write(fd, [Buffer.from(content)], 0)
      await disk.sync(fd)
    } finally {
      disk.close(fd)
    }
    await move(temporary, path)
  } catch (error) {
    await disk.remove(temporary).catch(() => {})
    throw error
  }
  await disk.syncDirectory(dirname(path))
}

const FIRST_READ_BYTES = 4096

export function readIfPresent(path: string, disk = systemDisk): Buffer | undefined {
  let fd: number
  try {
    fd = disk.open(path, 'r')
  } catch (error) {
    if (errnoOf(error) === 'ENOENT') return undefined
    throw error
  }
  try {
    const parts: Buffer[] = []
    for (let at = 0, length = FIRST_READ_BYTES; ; at += length, length *= 2) {
      const part = disk.readNow(fd, length, at)
      parts.push(part)
      if (part.length < length) return Buffer.concat(parts)
    }
  } finally {
    disk.close(fd)
  }
}
