// What POSIX has a filesystem do to attributes by itself.
import { CidfsError } from '../errors.js'
import type { StoredAttrs } from '../unixfs/attrs.js'
import { type Name, quoteName } from '../unixfs/name.js'
import { ACCESS_ACL, aclWithMode, DEFAULT_ACL, isPlainAcl, modeOfAcl } from './acl.js'
import { type Attributes, Mode, type StoredType } from './attributes.js'
import { changeAttributes, type Lens, withMode } from './schema.js'
import { CAPABILITY_XATTR, canHoldXattr, withXattr } from './xattrs.js'

/** A new node's attributes, after its directory's setgid bit and default ACL, or else the umask. */
export function inherit(parent: Attributes, requested: Attributes, umask: number): Attributes {
  const { type } = requested
  const isSetgid = (parent.mode & Mode.setgid) !== 0
  const gid = isSetgid ? parent.gid : requested.gid
  let mode = isSetgid && type === 'directory' ? requested.mode | Mode.setgid : requested.mode
  const defaults = type === 'symlink' ? undefined : parent.xattrs?.get(DEFAULT_ACL)
  if (defaults === undefined) return { ...requested, gid, mode: mode & ~umask }

  mode &= modeOfAcl(defaults) | ~Mode.permissions
  const xattrs = new Map<Name, string>()
  if (!isPlainAcl(defaults)) xattrs.set(ACCESS_ACL, aclWithMode(defaults, mode))
  if (type === 'directory') xattrs.set(DEFAULT_ACL, defaults)
  return { ...requested, gid, mode, xattrs }
}

const hasCapabilities = (stored: StoredAttrs): boolean => stored.posix?.xattrs?.has(CAPABILITY_XATTR) === true

/**
 * After a write or a chown: capabilities go, and with `setIds` so do setuid and an executable's setgid. They go even
 * where the schema hides them, since a wider one would show them on the changed file.
 */
export function dropPrivileges(stored: StoredAttrs, setIds: boolean): StoredAttrs {
  const plain = hasCapabilities(stored) ? withXattr(stored, CAPABILITY_XATTR, undefined) : stored
  const mode = stored.mode ?? 0
  const lost = setIds ? mode & (Mode.setuid | (mode & Mode.groupExecute ? Mode.setgid : 0)) : 0
  return lost === 0 ? plain : withMode(plain, mode & ~lost)
}

/** setxattr, or with no value removexattr. An access ACL sets the mode too. */
export function changeXattr(
  lens: Lens,
  type: StoredType,
  stored: StoredAttrs,
  name: Name,
  value: string | undefined,
): StoredAttrs {
  if (!canHoldXattr(lens.schema, name)) {
    throw new CidfsError('ENOTSUP', `the ${lens.schema} schema cannot hold the extended attribute ${quoteName(name)}`)
  }
  const complete = changeAttributes(lens, type, stored, {})
  if (name !== ACCESS_ACL || value === undefined) return withXattr(complete, name, value)
  const mode = ((complete.mode ?? 0) & ~Mode.permissions) | modeOfAcl(value)
  return withMode(withXattr(complete, name, isPlainAcl(value) ? undefined : value), mode)
}
