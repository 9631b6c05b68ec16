// Archives can state extended attributes that no filesystem could have had. A mount would list them and fail to read them.
import { ACCESS_ACL, DEFAULT_ACL } from '../attribs/acl.js'
import type { NodeType } from '../attribs/attributes.js'
import { CAPABILITY_XATTR, canHoldXattr, checkXattrs, MAX_XATTR_VALUE_BYTES } from '../attribs/xattrs.js'
import type { Schema } from '../config/settings.js'
import type { Log } from '../errors.js'
import type { Xattrs } from '../unixfs/attrs.js'
import { compareNames, type Name, quoteName } from '../unixfs/name.js'
import { type Entry, quotePath } from './entry.js'

/** Linux's limit on the list of names, each with its NUL. */
const MAX_LIST_BYTES = 64 * 1024
/** Version 2, then entries of eight bytes. */
const ACL = { start: '\x02\0\0\0', entryBytes: 8 }
/** By the revision, which is the fourth byte. */
const CAPABILITY_BYTES: Readonly<Record<number, number>> = { 1: 12, 2: 20, 3: 24 }

function faultOf(type: NodeType, name: Name, value: string): string | undefined {
  if (!canHoldXattr('maximal', name)) return 'its name is empty, reserved or over 255 bytes'
  if (value.length > MAX_XATTR_VALUE_BYTES) return 'it is over the limit of 64 KiB'
  if (name.startsWith('user.') && type !== 'file' && type !== 'directory') return 'only files and directories have such'
  if (name === ACCESS_ACL || name === DEFAULT_ACL) {
    if (type === 'symlink' || (name === DEFAULT_ACL && type !== 'directory')) return `a ${type} has no such ACL`
    if (!value.startsWith(ACL.start) || value.length % ACL.entryBytes !== ACL.start.length) return 'it is malformed'
  }
  const isMalformed = name === CAPABILITY_XATTR && value.length !== CAPABILITY_BYTES[value.charCodeAt(3)]
  return isMalformed ? 'it is malformed' : undefined
}

function fitsOneNode(xattrs: readonly (readonly [Name, string])[]): boolean {
  try {
    checkXattrs(new Map(xattrs))
  } catch {
    return false
  }
  return xattrs.reduce((sum, [name]) => sum + name.length + 1, 0) <= MAX_LIST_BYTES
}

/** An entry's attributes without those that Linux or our limits cannot hold, for which there is a warning. */
export function fitXattrs(schema: Schema, { type, path, xattrs }: Entry, log: Log): Xattrs | undefined {
  const kept: [Name, string][] = []
  for (const [name, value] of xattrs ?? []) {
    // What a narrower schema has no place for is not news.
    if (canHoldXattr('maximal', name) ? !canHoldXattr(schema, name) : schema !== 'maximal') continue
    const fault = faultOf(type, name, value)
    if (fault === undefined) kept.push([name, value])
    else log.warn(`left out the extended attribute ${quoteName(name)} of ${quotePath(path)}: ${fault}`)
  }
  if (!fitsOneNode(kept)) {
    // By name, which puts `security.` and `system.` first, and does not depend on the archive's order.
    kept.sort(([a], [b]) => compareNames(a, b))
    let [fitting, tooMany] = [0, kept.length]
    while (tooMany - fitting > 1) {
      const middle = (fitting + tooMany) >> 1
      if (fitsOneNode(kept.slice(0, middle))) fitting = middle
      else tooMany = middle
    }
    const { length } = kept.splice(fitting)
    log.warn(`left out ${length} of the extended attributes of ${quotePath(path)}: they are too much for one file`)
  }
  return kept.length > 0 ? new Map(kept) : undefined
}
