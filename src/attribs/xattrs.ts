import type { Schema } from '../config/settings.js'
import { CidfsError } from '../errors.js'
import type { StoredAttrs, Xattrs } from '../unixfs/attrs.js'
import { MAX_NAME_BYTES, type Name, quoteName } from '../unixfs/name.js'

export const MAX_XATTR_VALUE_BYTES = 64 * 1024
const MAX_XATTR_BYTES_PER_NODE = 256 * 1024

export const MIME_TYPE_XATTR = 'user.mime_type'
export const CAPABILITY_XATTR = 'security.capability'

/** Computed, read-only and never listed. */
export const isComputedXattr = (name: Name): boolean => name.startsWith('ipfs.')

export function canHoldXattr(schema: Schema, name: Name): boolean {
  if (schema === 'minimal' || isComputedXattr(name)) return false
  const isValid = name !== '' && name.length <= MAX_NAME_BYTES && !name.includes('\0')
  return isValid && (schema === 'maximal' || name.startsWith('user.'))
}

/** Undefined when there are none. */
export function visibleXattrs(schema: Schema, xattrs: Xattrs | undefined): Xattrs | undefined {
  if (xattrs === undefined) return undefined
  const visible = [...xattrs].filter(([name]) => canHoldXattr(schema, name))
  return visible.length > 0 ? new Map(visible) : undefined
}

export function checkXattrs(xattrs: Xattrs): Xattrs {
  let total = 0
  for (const [name, value] of xattrs) {
    if (value.length > MAX_XATTR_VALUE_BYTES) {
      throw new CidfsError('E2BIG', `the extended attribute ${quoteName(name)} is over the limit of 64 KiB`)
    }
    total += name.length + value.length
  }
  if (total > MAX_XATTR_BYTES_PER_NODE) {
    throw new CidfsError('ENOSPC', 'the extended attributes of one node are over the limit of 256 KiB')
  }
  return xattrs
}

/** Sets an attribute, or with no value removes it. `stored` must have an owner already. */
export function withXattr(stored: StoredAttrs, name: Name, value: string | undefined): StoredAttrs {
  if (stored.posix === undefined) return stored
  const xattrs = new Map(stored.posix.xattrs)
  if (value === undefined) xattrs.delete(name)
  else checkXattrs(xattrs.set(name, value))
  return { ...stored, posix: { ...stored.posix, xattrs: xattrs.size > 0 ? xattrs : undefined } }
}

const USER_NAMESPACE = 'user.'

/** macOS has no namespaces, and whoever may write a file may set any attribute on it: that is Linux's `user.`. */
export const xattrFromMacos = (name: Name): Name => (isComputedXattr(name) ? name : USER_NAMESPACE + name)

/** The reverse. Undefined for an attribute that macOS has no name for. */
export function xattrToMacos(stored: Name): Name | undefined {
  const name = stored.startsWith(USER_NAMESPACE) ? stored.slice(USER_NAMESPACE.length) : ''
  return name === '' || isComputedXattr(name) ? undefined : name
}
