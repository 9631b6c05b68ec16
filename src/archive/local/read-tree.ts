// A local tree as entries. The calls are synchronous where they are small, which is several times quicker.
import {
  type BigIntStats,
  closeSync,
  constants,
  lstatSync,
  openSync,
  read,
  readdirSync,
  readFileSync,
  readlinkSync,
  statSync,
} from 'node:fs'
import { promisify } from 'node:util'
import { type Attributes, Mode, typeOfMode } from '../../attribs/attributes.js'
import { canHoldXattr } from '../../attribs/xattrs.js'
import { CidfsError, errnoOf } from '../../errors.js'
import { pacer } from '../../ipld/scheduling.js'
import type { TreeOptions } from '../../mfs/tree.js'
import type { Time, Xattrs } from '../../unixfs/attrs.js'
import { type Content, putLeaf } from '../../unixfs/file-blocks.js'
import { writeContent } from '../../unixfs/file-writer.js'
import { compareNames, type Name, nameToBytes, quoteName } from '../../unixfs/name.js'
import { type Entry, isDevice, type Progress } from '../entry.js'
import { type Extent, writeSparseContent } from '../sparse-content.js'
import { localFailure } from './failure.js'
import { getXattr, listXattrs, seek, splitDevice } from './syscalls.js'

const readAsync = promisify(read)

const NANOSECONDS = 1_000_000_000n
const STAT_BLOCK_BYTES = 512n
/** A file that was swapped for a symlink is not followed, and one swapped for a FIFO does not block. */
const READ_FLAGS = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK

/** How a system refuses an attribute that it has listed. */
const UNREADABLE_XATTR = ['ENODATA', 'ENOTSUP', 'EINVAL', 'ERANGE', 'E2BIG']

export interface ReadOptions extends TreeOptions {
  readonly progress?: Progress | undefined
  /** The repo's directory. It is left out, for it grows as it is read and holds private keys. */
  readonly repoDir?: string | undefined
}

const identityOf = ({ dev, ino }: BigIntStats): string => `${dev}:${ino}`

/** Depth first, with each file's content stored. No symlink is followed, not even at the top. */
export async function* localEntries(options: ReadOptions, top: Name): AsyncGenerator<Entry> {
  const repo = options.repoDir === undefined ? undefined : identityOf(statSync(options.repoDir, { bigint: true }))
  const linked = new Map<string, { path: readonly Name[]; namesLeft: number }>()
  const pace = pacer()
  const pending: (readonly Name[])[] = [[]]

  const visit = async (path: readonly Name[], local: Name): Promise<Entry | undefined> => {
    const bytes = nameToBytes(local)
    const stats = lstatSync(bytes, { bigint: true })
    const entry = { ...attributesOf(stats, xattrsOf(options, local)), path }
    if (entry.type === 'directory') {
      if (identityOf(stats) === repo) {
        if (path.length === 0) throw new CidfsError('EINVAL', 'it is the repo itself')
        options.log.warn(`left out ${quoteName(local)}: it is the repo itself`)
        return undefined
      }
      for (const name of readdirSync(bytes, 'latin1').sort(compareNames).reverse()) pending.push([...path, name])
      return entry
    }
    if (stats.nlink > 1n) {
      const first = linked.get(identityOf(stats))
      if (first === undefined) linked.set(identityOf(stats), { path, namesLeft: Number(stats.nlink) - 1 })
      else {
        if (--first.namesLeft === 0) linked.delete(identityOf(stats))
        return { ...entry, linkTo: first.path }
      }
    }
    if (entry.type === 'symlink') return { ...entry, target: readlinkSync(bytes, 'latin1') }
    return entry.type === 'file' ? { ...entry, content: await storeFile(options, bytes, stats) } : entry
  }

  for (let path = pending.pop(); path !== undefined; path = pending.pop()) {
    const local = path.length === 0 ? top : [top.replace(/\/$/, ''), ...path].join('/')
    const entry = await visit(path, local).catch((error) => {
      throw localFailure('add', local, error)
    })
    if (entry !== undefined) yield entry
    await pace()
  }
}

function attributesOf(stats: BigIntStats, xattrs: Xattrs | undefined): Attributes {
  const type = typeOfMode(Number(stats.mode))
  return {
    type,
    mode: Number(stats.mode) & Mode.all,
    uid: Number(stats.uid),
    gid: Number(stats.gid),
    mtime: timeOf(stats.mtimeNs),
    xattrs,
    ...(isDevice(type) ? splitDevice(stats.rdev) : undefined),
  }
}

function timeOf(nanoseconds: bigint): Time {
  const nsecs = ((nanoseconds % NANOSECONDS) + NANOSECONDS) % NANOSECONDS
  return { secs: Number((nanoseconds - nsecs) / NANOSECONDS), nsecs: Number(nsecs) }
}

function xattrsOf({ lens: { schema }, log }: ReadOptions, local: Name): Xattrs | undefined {
  const names = schema === 'minimal' ? [] : listXattrs(local).filter((name) => canHoldXattr(schema, name))
  if (names.length === 0) return undefined
  const xattrs = new Map<Name, string>()
  for (const name of names) {
    try {
      xattrs.set(name, getXattr(local, name))
    } catch (error) {
      if (!UNREADABLE_XATTR.includes(errnoOf(error))) throw error
      log.warn(`left out the extended attribute ${quoteName(name)} of ${quoteName(local)}: the system cannot read it`)
    }
  }
  return xattrs.size > 0 ? xattrs : undefined
}

async function storeFile(options: ReadOptions, local: Buffer, stats: BigIntStats): Promise<Content | undefined> {
  const { dag, profile, progress } = options
  const size = Number(stats.size)
  const fd = openSync(local, READ_FLAGS)
  try {
    if (size <= profile.chunkSize) {
      const bytes = readFileSync(fd)
      progress?.(bytes.length)
      if (bytes.length > 0 && bytes.length <= profile.chunkSize) return await putLeaf(dag, profile, bytes)
      return await writeContent(dag, profile, [bytes])
    }
    if (stats.blocks * STAT_BLOCK_BYTES < stats.size - BigInt(profile.chunkSize)) {
      return await writeSparseContent(dag, profile, size, extentsOf(options, fd, size))
    }
    return await writeContent(dag, profile, readRange(options, fd, 0, size))
  } finally {
    closeSync(fd)
  }
}

async function* extentsOf(options: ReadOptions, fd: number, size: number): AsyncGenerator<Extent> {
  for (let at = seek(fd, 0, 'data'); at !== undefined && at < size; at = seek(fd, at, 'data')) {
    for await (const bytes of readRange(options, fd, at, Math.min(seek(fd, at, 'hole') ?? size, size))) {
      yield [at, bytes]
      at += bytes.length
    }
  }
}

/** In whole chunks, which the store takes over without a copy. */
async function* readRange(options: ReadOptions, fd: number, from: number, to: number): AsyncGenerator<Buffer> {
  for (let at = from; at < to; ) {
    const buffer = Buffer.allocUnsafeSlow(Math.min(options.profile.chunkSize, to - at))
    const { bytesRead } = await readAsync(fd, buffer, 0, buffer.length, at)
    if (bytesRead === 0) throw new CidfsError('EIO', 'it shrank while it was being read')
    options.progress?.(bytesRead)
    yield buffer.subarray(0, bytesRead)
    at += bytesRead
  }
}
