// What a journal holds. Each is stored as JSON, in which names and CIDs are strings of one character a byte.
import type { StoredType } from '../../attribs/attributes.js'
import type { FileLayout, Profile } from '../../config/settings.js'
import type { Cid } from '../../ipld/cid.js'
import type { Posix, StoredAttrs } from '../../unixfs/attrs.js'
import type { Content } from '../../unixfs/file-blocks.js'
import type { Name } from '../../unixfs/name.js'
import type { LedgerRoot, Times } from '../ledger.js'

/** Names joined by slashes. The root's is empty. */
export type Path = string

export const namesOf = (path: Path): Name[] => (path === '' ? [] : path.split('/'))

/** The commit that a journal goes on from. */
export interface Start {
  /** Null if the tree has never been committed. */
  readonly root: Cid | null
  readonly ledger: LedgerRoot
  readonly profile: Profile
}

/** An edit of directories. Its paths are those of the moment when it was made. */
export type Move =
  | readonly ['create', path: Path, type: StoredType, ino: number, target: Name]
  | readonly ['link', from: Path, to: Path]
  | readonly ['rename' | 'exchange', from: Path, to: Path]
  | readonly ['remove', path: Path]

/** A run of bytes in the journal's file. */
export type ExtentRecord = readonly [at: number, length: number, sum: number]

/** Stands for bytes that were damaged in an earlier journal. No real extent begins where the first head does. */
export const lostExtent = (length: number): ExtentRecord => [0, length, 0]
export const isLost = (source: Content | ExtentRecord): boolean => isExtent(source) && source[0] === 0

/** A run of a file's bytes, which begins `offset` into its source. */
export type PieceRecord = readonly [start: number, length: number, offset: number, source: Content | ExtentRecord]

/** With `base`, the file's whole content. Without, what has changed. The cuts come before the pieces. */
export interface ContentRecord {
  readonly base?: { readonly content?: Content | undefined; readonly isBare: boolean } | undefined
  readonly layout?: FileLayout | undefined
  readonly size: number
  /** Ranges that became holes. An end of null is the end of the file. */
  readonly cuts: readonly (readonly [from: number, to: number | null])[]
  readonly pieces: readonly PieceRecord[]
}

type PosixRecord = Omit<Posix, 'xattrs'> & { readonly xattrs?: readonly [Name, string][] | undefined }

/** A node as it is after all the moves. */
export interface State {
  readonly path: Path
  /** Tells which paths are one file, when the blocks that would say so are lost. */
  readonly ino?: number | undefined
  /** How many names it has, if several. */
  readonly links?: number | undefined
  /** A `posix` of true is as before, which saves repeating large extended attributes. */
  readonly attrs: Omit<StoredAttrs, 'posix'> & { readonly posix?: PosixRecord | true | undefined }
  readonly times?: Times | undefined
  readonly content?: ContentRecord | undefined
}

/** Takes the tree from one state that it really had to another. It counts whole or not at all. */
export interface Transaction {
  /** In a journal's first, and no other. */
  readonly start?: Start | undefined
  readonly moves: readonly Move[]
  readonly states: readonly State[]
}

export const isExtent = (source: Content | ExtentRecord): source is ExtentRecord => Array.isArray(source)

/** The stored trees that replaying it needs. */
export function treesOf({ start, states }: Transaction): Cid[] {
  const trees = [start?.root, start?.ledger.cid]
  for (const { content } of states) {
    trees.push(content?.base?.content?.cid)
    for (const [, , , source] of content?.pieces ?? []) if (!isExtent(source)) trees.push(source.cid)
  }
  return trees.filter((cid) => typeof cid === 'string')
}
