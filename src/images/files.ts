// The files of an image, in a directory or still inside a tar archive.
import { statSync } from 'node:fs'
import { join, posix } from 'node:path'
import { ByteReader, type Chunks } from '../archive/byte-reader.js'
import { compressionOf, decompress } from '../archive/compression/decompress.js'
import { localFailure } from '../archive/local/failure.js'
import { readFileChunks } from '../archive/local/streams.js'
import { BLOCK_BYTES, paddingAfter } from '../archive/tar/header.js'
import { notATar, readMember } from '../archive/tar/member.js'
import { CidfsError } from '../errors.js'
import { nameFromText, nameToText } from '../unixfs/name.js'

const MAX_MEMBERS = 100_000
const MAX_NAME_BYTES = 1024
const MAX_LINK_HOPS = 8
const HEADER_STEP_BYTES = 4096
/** What is kept of a compressed archive's small members, so that each does not cost another pass. */
const KEPT_BYTES = { each: 1024 * 1024, total: 16 * 1024 * 1024 }

/** Names are relative, with slashes. */
export interface Files {
  /** Undefined if there is no such file. */
  sizeOf(name: string): number | undefined
  read(name: string): Chunks
}

interface Stored {
  readonly start: number
  readonly length: number
  readonly bytes?: Buffer | undefined
}

const missing = (name: string): CidfsError => new CidfsError('ENOENT', `${JSON.stringify(name)} is missing from it`)

/** No name leads above the top. */
const normal = (name: string): string => posix.normalize(`/${name}`).slice(1)

/** Nothing is extracted: members are read in place. */
export async function openFiles(path: string): Promise<Files> {
  let stats: ReturnType<typeof statSync>
  try {
    stats = statSync(path)
  } catch (error) {
    throw localFailure('read', nameFromText(path), error)
  }
  if (stats.isDirectory()) return directoryFiles(path)
  if (!stats.isFile()) throw new CidfsError('ESPIPE', 'it is not a file, a directory or a pipe')
  if (stats.size === 0) throw new CidfsError('EIO', 'it is empty')
  const head = new ByteReader(readFileChunks(path, { start: 0, length: BLOCK_BYTES }), 'the archive')
  const start = await head.peek(BLOCK_BYTES)
  await head.close()
  if (compressionOf(start) !== undefined) return compressedFiles(path)
  if (start.length < BLOCK_BYTES) throw notATar()
  return plainFiles(path, stats.size)
}

function directoryFiles(directory: string): Files {
  const sizeOf = (name: string): number | undefined => {
    const stats = statSync(join(directory, normal(name)), { throwIfNoEntry: false })
    return stats?.isFile() ? stats.size : undefined
  }
  return {
    sizeOf,
    read(name) {
      if (sizeOf(name) === undefined) throw missing(name)
      return readFileChunks(join(directory, normal(name)))
    },
  }
}

async function plainFiles(path: string, size: number): Promise<Files> {
  const members = new Members()
  for (let start: number | undefined = 0; start !== undefined && start < size; ) {
    const reader = new ByteReader(
      readFileChunks(path, { start, length: size - start }, HEADER_STEP_BYTES),
      'the archive',
    )
    reader.position = start
    try {
      start = await members.note(reader, () => false)
    } finally {
      await reader.close()
    }
    if (start !== undefined && start > size) throw new CidfsError('EIO', `the archive is cut off after ${size} bytes`)
  }
  return members.files((stored) => readFileChunks(path, stored))
}

/** There is no seeking in it, so each large member costs a pass up to its end. */
async function compressedFiles(path: string): Promise<Files> {
  const open = (): ByteReader => new ByteReader(decompress(readFileChunks(path)), 'the archive')
  const members = new Members()
  let room = KEPT_BYTES.total
  const keeps = (length: number): boolean => {
    if (length > Math.min(room, KEPT_BYTES.each)) return false
    room -= length
    return true
  }
  const scan = open()
  try {
    for (let next = await members.note(scan, keeps); next !== undefined; next = await members.note(scan, keeps)) {
      await scan.skip(next - scan.position)
    }
  } finally {
    await scan.close()
  }
  return members.files(async function* ({ start, length }) {
    const reader = open()
    try {
      await reader.skip(start)
      yield* reader.stream(length)
    } finally {
      await reader.close()
    }
  })
}

class Members {
  /** A string is where a link leads. `docker save` makes one for a layer that comes twice. */
  readonly #byName = new Map<string, Stored | string>()
  #count = 0

  /** Takes in the member at the reader, and returns where the next one starts, or undefined at the end. */
  async note(reader: ByteReader, keeps: (length: number) => boolean): Promise<number | undefined> {
    const member = await readMember(reader, new Map())
    if (typeof member === 'string') return undefined
    if (++this.#count > MAX_MEMBERS) throw notAnImage()
    const { type, storedSize: length } = member
    const start = reader.position
    if (member.name.length + member.linkName.length <= MAX_NAME_BYTES) {
      const name = normal(nameToText(member.name))
      const target = nameToText(member.linkName)
      if (type === 'hardLink') this.#byName.set(name, normal(target))
      else if (type === 'symlink') this.#byName.set(name, posix.resolve('/', name, '..', target).slice(1))
      else if (type === 'file' && member.sparse === undefined) {
        this.#byName.set(name, { start, length, bytes: keeps(length) ? await reader.readCopy(length) : undefined })
      }
    }
    return start + length + paddingAfter(length)
  }

  files(readStored: (stored: Stored) => Chunks): Files {
    const find = (name: string): Stored | undefined => {
      let found = this.#byName.get(normal(name))
      for (let hops = 0; typeof found === 'string' && hops < MAX_LINK_HOPS; hops++) found = this.#byName.get(found)
      return typeof found === 'string' ? undefined : found
    }
    return {
      sizeOf: (name) => find(name)?.length,
      read(name) {
        const stored = find(name)
        if (stored === undefined) throw missing(name)
        return stored.bytes ? [stored.bytes] : readStored(stored)
      },
    }
  }
}

export const notAnImage = (): CidfsError =>
  new CidfsError('EINVAL', 'it is neither an OCI layout nor from `docker save`; for plain trees use add or tar import')
