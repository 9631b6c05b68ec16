import type { Time, Xattrs } from '../unixfs/attrs.js'

export type SpecialType = 'char' | 'block' | 'fifo' | 'socket'
export type NodeType = 'file' | 'directory' | 'symlink' | SpecialType

/** The three kinds of UnixFS node. Special files are stored as empty files. */
export type StoredType = 'file' | 'directory' | 'symlink'

export interface Owner {
  readonly uid: number
  readonly gid: number
}

/** What `stat` shows of a node, and what a new node is made from. */
export interface Attributes extends Owner {
  readonly type: NodeType
  /** The twelve permission bits. */
  readonly mode: number
  readonly mtime: Time
  readonly major?: number | undefined
  readonly minor?: number | undefined
  readonly xattrs?: Xattrs | undefined
}

export interface AttributeChange {
  readonly mode?: number | undefined
  readonly uid?: number | undefined
  readonly gid?: number | undefined
  readonly mtime?: Time | undefined
}

export const Mode = {
  all: 0o7777,
  permissions: 0o777,
  setuid: 0o4000,
  setgid: 0o2000,
  ownerExecute: 0o100,
  groupExecute: 0o010,
  anyWrite: 0o222,
  anyExecute: 0o111,
} as const

/** The file type bits of `st_mode`, the same on Linux and macOS. */
export const TYPE_BITS: Readonly<Record<NodeType, number>> = {
  fifo: 0o010000,
  char: 0o020000,
  directory: 0o040000,
  block: 0o060000,
  file: 0o100000,
  symlink: 0o120000,
  socket: 0o140000,
}
const TYPE_MASK = 0o170000
const TYPES = new Map(Object.entries(TYPE_BITS).map(([type, bits]) => [bits, type as NodeType]))

export const typeOfMode = (mode: number): NodeType => TYPES.get(mode & TYPE_MASK) ?? 'file'

export const EPOCH: Time = { secs: 0, nsecs: 0 }

export const currentUser = (): Owner => ({ uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 })
