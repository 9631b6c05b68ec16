// The attribute fields of a UnixFS Data message. docs/format.md describes them.
import { bytesField, malformed, type Reader, tag, varintField, Wire } from '../ipld/protobuf.js'
import { compareNames, type Name } from './name.js'
import { type ContentFields, encodeStandardFields, type Time, TimeTag } from './standard-fields.js'

export type { Time }

export const Kind = { char: 1, block: 2, fifo: 3, socket: 4 } as const

/** Values, like names, are one character a byte. */
export type Xattrs = ReadonlyMap<Name, string>

export interface Posix {
  readonly uid: number
  readonly gid: number
  readonly kind?: number
  readonly major?: number
  readonly minor?: number
  readonly xattrs?: Xattrs | undefined
  /** A directory's table of hard links, still encoded. */
  readonly hardLinks?: string | undefined
  /** The entry that holds the table instead, when it is large. */
  readonly hardLinksEntry?: Name | undefined
  readonly unknown?: string
}

/** What a node stores besides its content. Absent fields stay absent, and unknown ones are carried along. */
export interface StoredAttrs {
  /** All 32 bits. */
  readonly mode?: number | undefined
  readonly mtime?: Time | undefined
  readonly posix?: Posix | undefined
  readonly unknown?: string | undefined
}

export const NO_ATTRS: StoredAttrs = Object.freeze({})

export const hasAttrs = (attrs: StoredAttrs): boolean =>
  attrs.mode !== undefined || attrs.mtime !== undefined || attrs.posix !== undefined || Boolean(attrs.unknown)

export const POSIX_TAG = tag(1000, Wire.bytes)
const UID = tag(1, Wire.varint)
const GID = tag(2, Wire.varint)
const KIND = tag(3, Wire.varint)
const MAJOR = tag(4, Wire.varint)
const MINOR = tag(5, Wire.varint)
const XATTR = tag(6, Wire.bytes)
const HARD_LINK = tag(7, Wire.bytes)
const HARD_LINKS_ENTRY = tag(8, Wire.bytes)
const XATTR_NAME = tag(1, Wire.bytes)
const XATTR_VALUE = tag(2, Wire.bytes)
const HARD_LINK_PATH = tag(1, Wire.bytes)

export function decodeTime(reader: Reader): Time {
  let secs = 0
  let nsecs = 0
  while (!reader.done) {
    const start = reader.at
    const field = reader.varint()
    if (field === TimeTag.seconds) secs = decodeSeconds(reader)
    else if (field === TimeTag.nanoseconds) nsecs = reader.fixed32()
    else reader.unknown(field, start)
  }
  if (nsecs > 999_999_999) throw malformed('the nanoseconds of an mtime are out of range')
  return { secs, nsecs }
}

function decodeSeconds(reader: Reader): number {
  const start = reader.at
  const value = reader.varint()
  if (Number.isSafeInteger(value)) return value
  reader.at = start
  return clampSeconds(Number(reader.int64()))
}

/** Times are kept to 285 million years either side of 1970. */
export const clampSeconds = (secs: number): number =>
  Math.max(Number.MIN_SAFE_INTEGER, Math.min(Number.MAX_SAFE_INTEGER, secs))

export function decodePosix(reader: Reader): Posix {
  const posix: { -readonly [key in keyof Posix]: Posix[key] } = { uid: 0, gid: 0 }
  let xattrs: Map<Name, string> | undefined
  while (!reader.done) {
    const start = reader.at
    const field = reader.varint()
    if (field === UID) posix.uid = reader.uint32()
    else if (field === GID) posix.gid = reader.uint32()
    else if (field === KIND) posix.kind = reader.uint32()
    else if (field === MAJOR) posix.major = reader.uint32()
    else if (field === MINOR) posix.minor = reader.uint32()
    else if (field === XATTR) posix.xattrs = xattrs = (xattrs ?? new Map()).set(...decodeXattr(reader.message()))
    else if (field === HARD_LINK) posix.hardLinks = (posix.hardLinks ?? '') + reader.unknown(field, start)
    else if (field === HARD_LINKS_ENTRY) posix.hardLinksEntry = reader.byteString()
    else posix.unknown = (posix.unknown ?? '') + reader.unknown(field, start)
  }
  return posix
}

function decodeXattr(reader: Reader): [Name, string] {
  const xattr: [Name, string] = ['', '']
  while (!reader.done) {
    const start = reader.at
    const field = reader.varint()
    if (field === XATTR_NAME) xattr[0] = reader.byteString()
    else if (field === XATTR_VALUE) xattr[1] = reader.byteString()
    else reader.unknown(field, start)
  }
  return xattr
}

/** A Data message, or a run of its fields. Those that `ipfs-unixfs` does not know are appended to its bytes. */
export function encodeData(
  content: ContentFields,
  { mode, mtime, posix, unknown = '' }: StoredAttrs = NO_ATTRS,
): string {
  const extension = posix === undefined ? '' : bytesField(POSIX_TAG, encodePosix(posix))
  return encodeStandardFields(content, mode, mtime) + unknown + extension
}

/** The fields that follow the content's in a Data message. */
export const encodeAttrs = (attrs: StoredAttrs): string => encodeData({}, attrs)

const numberIfSet = (field: number, value: number | undefined): string => (value ? varintField(field, value) : '')
const bytesIfSet = (field: number, value: string | undefined): string => (value ? bytesField(field, value) : '')

function encodePosix(posix: Posix): string {
  let fields = numberIfSet(UID, posix.uid) + numberIfSet(GID, posix.gid) + numberIfSet(KIND, posix.kind)
  fields += numberIfSet(MAJOR, posix.major) + numberIfSet(MINOR, posix.minor)
  if (posix.xattrs !== undefined) {
    for (const [name, value] of [...posix.xattrs].sort(([a], [b]) => compareNames(a, b))) {
      fields += bytesField(XATTR, bytesIfSet(XATTR_NAME, name) + bytesIfSet(XATTR_VALUE, value))
    }
  }
  return fields + (posix.hardLinks ?? '') + bytesIfSet(HARD_LINKS_ENTRY, posix.hardLinksEntry) + (posix.unknown ?? '')
}

/** Each group lists the paths of one file, relative to the directory. The result does not depend on their order. */
export function encodeHardLinks(groups: readonly (readonly Name[])[]): string {
  return groups
    .map((paths) => paths.toSorted(compareNames))
    .sort((a, b) => compareNames(a[0] ?? '', b[0] ?? ''))
    .map((paths) => bytesField(HARD_LINK, paths.map((path) => bytesField(HARD_LINK_PATH, path)).join('')))
    .join('')
}
