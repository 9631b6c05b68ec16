import { chmodSync, lchownSync, lstatSync } from 'node:fs'
import { Mode } from '../../attribs/attributes.js'
import { CAPABILITY_XATTR } from '../../attribs/xattrs.js'
import { errnoOf, type Log } from '../../errors.js'
import { type Name, nameToBytes } from '../../unixfs/name.js'
import { type Entry, quotePath } from '../entry.js'
import { setTime, setXattr } from './syscalls.js'

/** How a filesystem says that it has no place for an attribute, or that this user may not set it. */
const REFUSALS = ['EPERM', 'EACCES', 'ENOTSUP', 'ENOSYS', 'EINVAL', 'E2BIG', 'ERANGE']

/** What was not restored, gathered so that each kind gets one warning. */
export class Omissions {
  readonly #kinds = new Map<string, { first: readonly Name[]; count: number }>()

  note(kind: string, path: readonly Name[]): void {
    const seen = this.#kinds.get(kind) ?? { first: path, count: 0 }
    seen.count++
    this.#kinds.set(kind, seen)
  }

  /** Runs a step that the filesystem may refuse. */
  attempt(what: string, path: readonly Name[], step: () => void): void {
    try {
      step()
    } catch (error) {
      if (!REFUSALS.includes(errnoOf(error))) throw error
      this.note(`${what} that the system refused with ${errnoOf(error)}`, path)
    }
  }

  report(log: Log): void {
    for (const [kind, { first, count }] of this.#kinds) {
      log.warn(`left out ${kind}: ${quotePath(first)}${count > 1 ? ` and ${count - 1} more` : ''}`)
    }
  }
}

/** Sets what the entry stores on a node that the caller made. Only root restores owners, as with tar. */
export function restoreAttributes(local: Name, entry: Entry, allowSuid: boolean, omissions: Omissions): void {
  const { path, absent = [] } = entry
  const bytes = nameToBytes(local)
  // First, since a change of owner clears setuid bits and capabilities.
  if (process.getuid?.() === 0 && !absent.includes('owner')) {
    omissions.attempt('owners', path, () => lchownSync(bytes, entry.uid, entry.gid))
  }
  // An ACL sets the mode too, and the other attributes need the write permission that it may take away.
  const xattrs = [...(entry.xattrs ?? [])].sort(([a], [b]) => +a.startsWith('system.') - +b.startsWith('system.'))
  for (const [name, value] of xattrs) {
    if (name === CAPABILITY_XATTR && !allowSuid) omissions.note('capabilities, which need --allow-suid', path)
    else omissions.attempt('extended attributes', path, () => setXattr(local, name, value))
  }
  if (entry.type !== 'symlink' && !absent.includes('mode')) {
    const mode = safeMode(bytes, entry, allowSuid, omissions)
    omissions.attempt('modes', path, () => chmodSync(bytes, mode))
  }
  if (!absent.includes('mtime')) omissions.attempt('times', path, () => setTime(local, entry.mtime))
}

function safeMode(local: Buffer, entry: Entry, allowSuid: boolean, omissions: Omissions): number {
  const setIds = entry.mode & (Mode.setuid | Mode.setgid)
  if (setIds === 0) return entry.mode
  if (!allowSuid) {
    omissions.note('setuid and setgid bits, which need --allow-suid', entry.path)
    return entry.mode & ~setIds
  }
  // The bits must not come to stand for somebody else.
  const { uid, gid } = lstatSync(local)
  const lost = setIds & ((uid === entry.uid ? 0 : Mode.setuid) | (gid === entry.gid ? 0 : Mode.setgid))
  if (lost !== 0) omissions.note('setuid and setgid bits whose owner could not be restored', entry.path)
  return entry.mode & ~lost
}
