// The schemas, with names as text and values as bytes.
import { currentUser, type NodeType, TYPE_BITS } from '../attribs/attributes.js'
import { showAttributes, storeAttributes } from '../attribs/schema.js'
import { SCHEMAS, type Schema } from '../config/settings.js'
import type { Time, Xattrs } from '../unixfs/attrs.js'
import { nameFromText, nameToBytes, nameToText } from '../unixfs/name.js'
import { checkChoice } from './options.js'

type PublicXattrs = Readonly<Record<string, Uint8Array>>

/** What `stat` shows of a node. */
export interface Attributes {
  readonly type: NodeType
  /** The twelve permission bits. */
  readonly mode: number
  readonly uid: number
  readonly gid: number
  readonly mtime: Time
  readonly major?: number
  readonly minor?: number
  readonly xattrs?: PublicXattrs
}

/** The fields of a UnixFS node that docs/format.md describes. One that is not stored is absent. */
export interface StoredAttributes {
  /** Devices, FIFOs and sockets are files. */
  readonly type: 'file' | 'directory' | 'symlink'
  readonly mode?: number
  readonly mtime?: Time
  readonly posix?: {
    readonly uid: number
    readonly gid: number
    /** 1 character device, 2 block device, 3 FIFO, 4 socket. */
    readonly kind?: number
    readonly major?: number
    readonly minor?: number
    readonly xattrs?: PublicXattrs
  }
}

const inward = (xattrs: PublicXattrs | undefined): Xattrs | undefined =>
  xattrs &&
  new Map(Object.entries(xattrs).map(([name, value]) => [nameFromText(name), Buffer.from(value).toString('latin1')]))

const outward = (xattrs: Xattrs | undefined): PublicXattrs | undefined =>
  xattrs && Object.fromEntries(Array.from(xattrs, ([name, value]) => [nameToText(name), nameToBytes(value)]))

const present = <T extends object>(fields: T): T =>
  Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined)) as T

/** What a schema stores for a new node. Throws EPERM for a type that it cannot hold. */
export function toStored(schema: Schema, attributes: Attributes): StoredAttributes {
  checkChoice('the schema', schema, SCHEMAS)
  checkChoice('the type', attributes.type, Object.keys(TYPE_BITS))
  const { type, xattrs } = attributes
  const { mode, mtime, posix } = storeAttributes(schema, { ...attributes, xattrs: inward(xattrs) })
  return present({
    type: type === 'directory' || type === 'symlink' ? type : 'file',
    mode,
    mtime,
    posix: posix && present({ ...posix, xattrs: outward(posix.xattrs) }),
  })
}

/** What a schema shows of a node. `user` owns a node that stores no owner. */
export function fromStored(
  schema: Schema,
  { type, mode, mtime, posix }: StoredAttributes,
  user: { readonly uid: number; readonly gid: number } = currentUser(),
): Attributes {
  checkChoice('the schema', schema, SCHEMAS)
  const stored = { mode, mtime, posix: posix && { ...posix, xattrs: inward(posix.xattrs) } }
  const shown = showAttributes({ schema, user }, type, stored)
  return present({ ...shown, xattrs: outward(shown.xattrs) })
}
