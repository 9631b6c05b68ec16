// The system calls that make a local tree. Nothing is written outside it: every node is made by a call that fails if
// its name is taken, and a directory is entered only once it is known to be one, so no symlink is ever followed.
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
import { CidfsError, errnoOf } from '../../errors.js'
import { type Name, nameToBytes } from '../../unixfs/name.js'
import { type Entry, isDevice } from '../entry.js'
import { localFailure } from './failure.js'
import { Omissions, restoreAttributes } from './restore-attributes.js'
import { temporaryName } from './streams.js'
import { makeHardLink, makeSpecial } from './syscalls.js'

/** Zeros of this length, at a multiple of it within a part, become a hole. */
const HOLE = Buffer.alloc(64 * 1024)
/** A node is private until it has its own mode. One that stores none gets the usual one, less the umask. */
const FIRST_MODE = { stored: { directory: 0o700, other: 0o600 }, absent: { directory: 0o777, other: 0o666 } }

export interface WriterSettings {
  readonly top: Name
  readonly allowSuid: boolean
  readonly allowDev: boolean
  readonly force: boolean
}

/** A new entry, with the size of its content, or so many more bytes of that content, next in the slab. */
export type Step = (Omit<Entry, 'content'> & { readonly size: number }) | number

export interface WriteRequest {
  readonly settings: WriterSettings
  readonly steps: readonly Step[]
  readonly slab: ArrayBuffer
  /** After the steps: restore the directories, or remove the file that is half written. */
  readonly end?: 'finish' | 'abort' | undefined
}

export interface WriteAnswer {
  /** Given back. */
  readonly slab: ArrayBuffer
  readonly warnings: string[]
}

/** A node that is made at `at`, which differs from `local` while it waits to replace what is there. */
interface Making {
  readonly entry: Exclude<Step, number>
  readonly local: Name
  at: Name
  fd?: number | undefined
  written: number
}

/** After a failure it writes nothing more. */
export class TreeWriter {
  readonly #settings: WriterSettings
  readonly #omissions = new Omissions()
  /** Their attributes come last: filling one changes its time, and its mode may forbid it. */
  readonly #directories: Entry[] = []
  #making: Making | undefined
  #local: Name = ''
  #failure: CidfsError | undefined

  constructor(settings: WriterSettings) {
    this.#settings = settings
  }

  write({ steps, slab, end }: WriteRequest): WriteAnswer {
    if (this.#failure !== undefined) throw this.#failure
    const warnings: string[] = []
    try {
      let start = 0
      for (const step of steps) {
        if (typeof step !== 'number') this.#begin(step)
        else {
          this.#append(Buffer.from(slab, start, step))
          start += step
        }
        if (this.#making !== undefined && this.#making.written === this.#making.entry.size) this.#complete()
      }
      if (end === 'abort') this.#giveUp()
      if (end === 'finish') this.#restoreDirectories()
    } catch (error) {
      this.#failure = localFailure('write', this.#local, error)
      this.#giveUp()
      throw this.#failure
    }
    if (end === 'finish') this.#omissions.report({ warn: (warning) => warnings.push(warning), debug() {} })
    return { slab, warnings }
  }

  #localOf(path: readonly Name[]): Name {
    return [this.#settings.top, ...path].join('/')
  }

  #begin(entry: Making['entry']): void {
    const { allowDev, force } = this.#settings
    const local = this.#localOf(entry.path)
    this.#local = local
    if (isDevice(entry.type) && !allowDev) this.#omissions.note('device nodes, which need --allow-dev', entry.path)
    else if (entry.type === 'directory') {
      if (makeDirectory(nameToBytes(local), firstMode(entry), force)) this.#directories.push(entry)
    } else {
      const making: Making = { entry, local, at: local, written: 0 }
      try {
        making.fd = this.#create(entry, local)
      } catch (error) {
        if (errnoOf(error) !== 'EEXIST') throw error
        if (lstatSync(nameToBytes(local)).isDirectory()) throw new CidfsError('EISDIR', 'a directory is in the way')
        if (!force) throw alreadyExists()
        // What is in the way stays until its replacement is whole.
        making.at = `${dirname(local)}/${temporaryName()}`
        making.fd = this.#create(entry, making.at)
      }
      this.#making = making
    }
  }

  /** Returns a descriptor for a file that is to be filled. */
  #create(entry: Entry, at: Name): number | undefined {
    if (entry.linkTo) makeHardLink(this.#localOf(entry.linkTo), at)
    else if (entry.type === 'file') return openSync(nameToBytes(at), 'wx', firstMode(entry))
    else if (entry.type === 'symlink') symlinkSync(nameToBytes(checkTarget(entry.target)), nameToBytes(at))
    else makeSpecial(at, entry.type, firstMode(entry), entry.major, entry.minor)
    return undefined
  }

  #append(part: Buffer): void {
    const making = this.#making as Making
    const isSparse = writeAroundHoles(making.fd as number, part, making.written)
    making.written += part.length
    if (isSparse) ftruncateSync(making.fd as number, making.written)
  }

  #complete(): void {
    const making = this.#making as Making
    const { entry, local, at, fd } = making
    making.fd = undefined
    if (fd !== undefined) closeSync(fd)
    if (!entry.linkTo) restoreAttributes(at, entry, this.#settings.allowSuid, this.#omissions)
    if (at !== local) {
      renameSync(nameToBytes(at), nameToBytes(local))
      // Renaming a file onto another of its own names leaves both.
      if (entry.linkTo) rmSync(nameToBytes(at), { force: true })
    }
    this.#making = undefined
  }

  /** Half a file must not pass for the whole. */
  #giveUp(): void {
    const making = this.#making
    this.#making = undefined
    if (making?.fd !== undefined) closeSync(making.fd)
    if (making !== undefined) rmSync(nameToBytes(making.at), { force: true })
  }

  #restoreDirectories(): void {
    for (const entry of this.#directories.reverse()) {
      this.#local = this.#localOf(entry.path)
      restoreAttributes(this.#local, entry, this.#settings.allowSuid, this.#omissions)
    }
  }
}

const firstMode = ({ type, absent }: Entry): number =>
  FIRST_MODE[absent?.includes('mode') ? 'absent' : 'stored'][type === 'directory' ? type : 'other']

const alreadyExists = (): CidfsError => new CidfsError('EEXIST', 'it already exists; replace it with --force')

function checkTarget(target = ''): Name {
  if (target === '' || target.includes('\0')) throw new CidfsError('EINVAL', 'its target is empty or holds a NUL')
  return target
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

/** Returns whether the part ends in a hole, so that the file is not yet as long as it should be. */
function writeAroundHoles(fd: number, part: Buffer, offset: number): boolean {
  let start = 0
  const writeUpTo = (end: number): void => {
    while (start < end) start += writeSync(fd, part, start, end - start, offset + start)
  }
  for (let at = 0; at + HOLE.length <= part.length; at += HOLE.length) {
    if (HOLE.compare(part, at, at + HOLE.length) !== 0) continue
    writeUpTo(at)
    start += HOLE.length
  }
  const endsInHole = start === part.length
  writeUpTo(part.length)
  return endsInHole
}
