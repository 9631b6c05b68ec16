// The three schemas, as pure functions from stored attributes to shown ones and back.
import type { Schema } from '../config/settings.js'
import { CidfsError } from '../errors.js'
import { Kind, NO_ATTRS, type Posix, type StoredAttrs, type Time } from '../unixfs/attrs.js'
import { ACCESS_ACL, aclWithMode } from './acl.js'
import {
  type AttributeChange,
  type Attributes,
  EPOCH,
  Mode,
  type NodeType,
  type Owner,
  type SpecialType,
  type StoredType,
} from './attributes.js'
import { checkXattrs, visibleXattrs } from './xattrs.js'

const DEFAULT_MODE = { file: 0o644, directory: 0o755, symlink: 0o777 } as const
const EXECUTABLE = 0o755
const SPECIAL_TYPES = new Map<number | undefined, SpecialType>(
  Object.entries(Kind).map(([type, kind]) => [kind, type as SpecialType]),
)

/** A schema, and the user who is shown as the owner of nodes that store none. */
export interface Lens {
  readonly schema: Schema
  readonly user: Owner
}

export function canHoldType(schema: Schema, type: NodeType): boolean {
  if (type === 'char' || type === 'block') return schema === 'maximal'
  return schema !== 'minimal' || (type !== 'fifo' && type !== 'socket')
}

export const canHoldHardLinks = (schema: Schema): boolean => schema !== 'minimal'

export const specialTypeOf = (stored: StoredAttrs): SpecialType | undefined => SPECIAL_TYPES.get(stored.posix?.kind)

export function showAttributes({ schema, user }: Lens, storedType: StoredType, stored: StoredAttrs): Attributes {
  const special = storedType === 'file' ? specialTypeOf(stored) : undefined
  const isShown = special === undefined || canHoldType(schema, special)
  const type = isShown ? (special ?? storedType) : 'file'
  const posix = schema === 'minimal' ? undefined : stored.posix
  const mode = shownMode(schema, storedType, stored)
  const isDevice = type === 'char' || type === 'block'
  return {
    type,
    mode: isShown ? mode : mode & ~Mode.anyWrite,
    uid: (posix ?? user).uid,
    gid: (posix ?? user).gid,
    mtime: (schema === 'minimal' ? undefined : stored.mtime) ?? EPOCH,
    major: isDevice ? (posix?.major ?? 0) : undefined,
    minor: isDevice ? (posix?.minor ?? 0) : undefined,
    xattrs: visibleXattrs(schema, posix?.xattrs),
  }
}

function shownMode(schema: Schema, type: StoredType, { mode }: StoredAttrs): number {
  if (mode === undefined || type === 'symlink') return DEFAULT_MODE[type]
  if (schema !== 'minimal') return mode & Mode.all
  return type === 'file' && mode & Mode.ownerExecute ? EXECUTABLE : DEFAULT_MODE[type]
}

/** What a new node stores. Extended attributes that the schema has no place for are left out. */
export function storeAttributes(schema: Schema, attributes: Attributes): StoredAttrs {
  const { type, mode, uid, gid, mtime } = attributes
  if (!canHoldType(schema, type)) {
    const needed = canHoldType('common', type) ? 'common' : 'maximal'
    throw new CidfsError('EPERM', `the ${schema} schema cannot hold a ${TYPE_NAMES[type]}; use --attribs ${needed}`)
  }
  if (schema === 'minimal') return type === 'file' && mode & Mode.ownerExecute ? { mode: EXECUTABLE } : NO_ATTRS
  let posix: Posix = { uid, gid }
  if (type === 'fifo' || type === 'socket') posix = { uid, gid, kind: Kind[type] }
  if (type === 'char' || type === 'block') {
    posix = { uid, gid, kind: Kind[type], major: attributes.major ?? 0, minor: attributes.minor ?? 0 }
  }
  const xattrs = visibleXattrs(schema, attributes.xattrs)
  if (xattrs !== undefined) posix = { ...posix, xattrs: checkXattrs(xattrs) }
  return { mode: type === 'symlink' ? undefined : mode & Mode.all, mtime, posix, unknown: undefined }
}

export const TYPE_NAMES: Readonly<Record<NodeType, string>> = {
  file: 'file',
  directory: 'directory',
  symlink: 'symlink',
  char: 'character device',
  block: 'block device',
  fifo: 'FIFO',
  socket: 'socket',
}

/** Applies chmod, chown or utimensat. What the schema does not show is kept. */
export function changeAttributes(
  lens: Lens,
  type: StoredType,
  stored: StoredAttrs,
  change: AttributeChange,
): StoredAttrs {
  if (lens.schema === 'minimal') return type === 'file' ? changeExecutable(stored, change.mode) : stored
  let posix = stored.posix ?? lens.user
  if (change.uid !== undefined || change.gid !== undefined) {
    posix = { ...posix, uid: change.uid ?? posix.uid, gid: change.gid ?? posix.gid }
  }
  const mtime = change.mtime ?? stored.mtime ?? EPOCH
  const mode = type === 'symlink' ? stored.mode : (stored.mode ?? DEFAULT_MODE[type])
  const complete = { mode, mtime, posix, unknown: stored.unknown }
  return change.mode === undefined || type === 'symlink' ? complete : withMode(complete, change.mode)
}

function changeExecutable(stored: StoredAttrs, mode: number | undefined): StoredAttrs {
  const before = stored.mode ?? DEFAULT_MODE.file
  if (mode === undefined || (mode & Mode.ownerExecute) === (before & Mode.ownerExecute)) return stored
  // As git does: whoever may read may execute.
  const after =
    mode & Mode.ownerExecute ? before | Mode.ownerExecute | ((before & 0o044) >> 2) : before & ~Mode.anyExecute
  const isPlain = after === DEFAULT_MODE.file && stored.posix === undefined && stored.mtime === undefined
  return isPlain ? { ...stored, mode: undefined } : withMode(stored, after)
}

/** Sets the twelve bits, keeps the upper twenty, and keeps an access ACL in step. */
export function withMode(stored: StoredAttrs, mode: number): StoredAttrs {
  let { posix } = stored
  const acl = posix?.xattrs?.get(ACCESS_ACL)
  if (posix !== undefined && acl !== undefined) {
    posix = { ...posix, xattrs: new Map(posix.xattrs).set(ACCESS_ACL, aclWithMode(acl, mode)) }
  }
  const bits = (((stored.mode ?? 0) & ~Mode.all) | (mode & Mode.all)) >>> 0
  return { mode: bits, mtime: stored.mtime, posix, unknown: stored.unknown }
}

/** After a change of content. Even `minimal` advances an mtime that is already stored. */
export function touchAttributes(lens: Lens, type: StoredType, stored: StoredAttrs, mtime: Time): StoredAttrs {
  if (lens.schema !== 'minimal') return changeAttributes(lens, type, stored, { mtime })
  return stored.mtime === undefined ? stored : { ...stored, mtime }
}
