// Entries into a local tree. Nothing is written outside it: every node is made by a call that fails if its name is
// taken, and a directory is entered only once it is known to be one, so no symlink is ever followed.
import {
  closeSync,
  ftruncateSync,
  lstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  renameSync,
  rmSync,
  symlinkSync,
  unlinkSync,
  writeSync,
} from 'node:fs'
import { dirname } from 'node:path'
import { CidfsError, errnoOf, type Log } from '../../errors.js'
import type { Dag } from '../../unixfs/dag.js'
import type { Content } from '../../unixfs/file-blocks.js'
import { streamRange } from '../../unixfs/file-reader.js'
import { type Name, nameToBytes } from '../../unixfs/name.js'
import { type Entry, isDevice, type Progress } from '../entry.js'
import { localFailure } from './failure.js'
import { Omissions, restoreAttributes } from './restore-attributes.js'
import { temporaryName } from './streams.js'
import { makeHardLink, makeSpecial } from './syscalls.js'

/** Zeros of this length, at a multiple of it within a chunk, become a hole. */
const HOLE = Buffer.alloc(64 * 1024)
/** A node is private until it has its own mode. One that stores none gets the usual one, less the umask. */
const FIRST_MODE = { stored: { directory: 0o700, other: 0o600 }, absent: { directory: 0o777, other: 0o666 } }

export interface WriteOptions {
  /** Restore setuid and setgid bits, and capabilities. */
  readonly allowSuid?: boolean | undefined
  /** Make device nodes. */
  readonly allowDev?: boolean | undefined
  /** Replace files that are in the way. */
  readonly force?: boolean | undefined
  readonly progress?: Progress | undefined
}

export interface Written {
  entries: number
  bytes: number
}

/** `entries` are as `storedEntries` yields them. A directory that is there already is added to. */
export async function writeLocalTree(
  { dag, log }: { dag: Dag; log: Log },
  entries: AsyncIterable<Entry>,
  top: Name,
  options: WriteOptions,
): Promise<Written> {
  const { allowSuid = false, allowDev = false, force = false, progress } = options
  const localOf = (path: readonly Name[]): Name => [top, ...path].join('/')
  const omissions = new Omissions()
  const written = { entries: 0, bytes: 0 }
  /** Their attributes come last: filling one changes its time, and its mode may forbid it. */
  const directories: Entry[] = []

  const make = async (local: Name, entry: Entry): Promise<void> => {
    const bytes = nameToBytes(local)
    if (entry.linkTo) return makeHardLink(localOf(entry.linkTo), local)
    if (entry.type === 'symlink') symlinkSync(nameToBytes(checkTarget(entry.target)), bytes)
    else if (entry.type === 'file') await writeFile(dag, bytes, firstMode(entry), entry.content, progress)
    else makeSpecial(local, entry.type, firstMode(entry), entry.major, entry.minor)
    restoreAttributes(local, entry, allowSuid, omissions)
    written.bytes += entry.content?.size ?? 0
  }

  for await (const entry of entries) {
    const local = localOf(entry.path)
    if (isDevice(entry.type) && !allowDev) {
      if (entry.path.length === 0) throw new CidfsError('EPERM', 'that is a device node, which needs --allow-dev')
      omissions.note('device nodes, which need --allow-dev', entry.path)
      continue
    }
    try {
      if (entry.type !== 'directory') await place(local, force, (at) => make(at, entry))
      else if (makeDirectory(nameToBytes(local), firstMode(entry), force)) directories.push(entry)
    } catch (error) {
      throw localFailure('write', local, error)
    }
    written.entries++
  }
  for (const entry of directories.reverse()) {
    try {
      restoreAttributes(localOf(entry.path), entry, allowSuid, omissions)
    } catch (error) {
      throw localFailure('write', localOf(entry.path), error)
    }
  }
  omissions.report(log)
  return written
}

const firstMode = ({ type, absent }: Entry): number =>
  FIRST_MODE[absent?.includes('mode') ? 'absent' : 'stored'][type === 'directory' ? type : 'other']

const alreadyExists = (): CidfsError => new CidfsError('EEXIST', 'it already exists; replace it with --force')

function checkTarget(target = ''): Name {
  if (target === '' || target.includes('\0')) throw new CidfsError('EINVAL', 'its target is empty or holds a NUL')
  return target
}

/** What is in the way stays until its replacement is whole. */
async function place(local: Name, force: boolean, make: (at: Name) => Promise<void>): Promise<void> {
  try {
    return await make(local)
  } catch (error) {
    if (errnoOf(error) !== 'EEXIST') throw error
  }
  if (lstatSync(nameToBytes(local)).isDirectory()) throw new CidfsError('EISDIR', 'a directory is in the way')
  if (!force) throw alreadyExists()
  const temporary = `${dirname(local)}/${temporaryName()}`
  try {
    await make(temporary)
    renameSync(nameToBytes(temporary), nameToBytes(local))
  } finally {
    rmSync(nameToBytes(temporary), { force: true })
  }
}

/** Returns false for a directory that was in use already, and so keeps its own attributes. */
function makeDirectory(local: Buffer, mode: number, force: boolean): boolean {
  const existing = lstatSync(local, { throwIfNoEntry: false })
  if (existing?.isDirectory()) return readdirSync(local).length === 0
  if (existing !== undefined && !force) throw alreadyExists()
  if (existing !== undefined) unlinkSync(local)
  mkdirSync(local, mode)
  return true
}

async function writeFile(dag: Dag, local: Buffer, mode: number, content?: Content, progress?: Progress): Promise<void> {
  const fd = openSync(local, 'wx', mode)
  try {
    let offset = 0
    for await (const part of content ? streamRange(dag, content) : []) {
      writeAroundHoles(fd, part, offset)
      offset += part.length
      progress?.(part.length)
    }
    if (offset >= HOLE.length) ftruncateSync(fd, offset)
  } catch (error) {
    // Half a file must not pass for the whole.
    unlinkSync(local)
    throw error
  } finally {
    closeSync(fd)
  }
}

function writeAroundHoles(fd: number, part: Buffer, offset: number): void {
  let start = 0
  const writeUpTo = (end: number): void => {
    while (start < end) start += writeSync(fd, part, start, end - start, offset + start)
  }
  for (let at = 0; at + HOLE.length <= part.length; at += HOLE.length) {
    if (HOLE.compare(part, at, at + HOLE.length) !== 0) continue
    writeUpTo(at)
    start += HOLE.length
  }
  writeUpTo(part.length)
}
