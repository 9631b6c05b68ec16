// POSIX ACLs in the form of Linux's extended attributes. The kernel enforces them; keeping them in step with the
// mode, and handing them down to new nodes, is the filesystem's part.

export const ACCESS_ACL = 'system.posix_acl_access'
export const DEFAULT_ACL = 'system.posix_acl_default'

const HEADER_BYTES = 4
const ENTRY_BYTES = 8
/** An entry is a 16-bit tag, 16 bits of permissions and a 32-bit id, little-endian. */
const PERMISSIONS_AT = 2
const Tag = { owner: 0x01, owningGroup: 0x04, mask: 0x10, other: 0x20 } as const

/** The entries that mirror the mode's three classes: where their permissions are, and their shift in the mode. */
function classesOf(acl: string): { at: number; shift: number }[] {
  const offsets = new Map<number, number>()
  for (let at = HEADER_BYTES; at + ENTRY_BYTES <= acl.length; at += ENTRY_BYTES) offsets.set(acl.charCodeAt(at), at)
  return [
    offsets.get(Tag.other),
    offsets.get(Tag.mask) ?? offsets.get(Tag.owningGroup),
    offsets.get(Tag.owner),
  ].flatMap((at, index) => (at === undefined ? [] : [{ at: at + PERMISSIONS_AT, shift: 3 * index }]))
}

/** The nine permission bits that an ACL implies. */
export const modeOfAcl = (acl: string): number =>
  classesOf(acl).reduce((mode, { at, shift }) => mode | ((acl.charCodeAt(at) & 7) << shift), 0)

export function aclWithMode(acl: string, mode: number): string {
  const bytes = Buffer.from(acl, 'latin1')
  for (const { at, shift } of classesOf(acl)) bytes[at] = (mode >> shift) & 7
  return bytes.toString('latin1')
}

/** Whether the mode alone says all that the ACL does, so that it need not be stored. */
export const isPlainAcl = (acl: string): boolean => acl.length <= HEADER_BYTES + 3 * ENTRY_BYTES
