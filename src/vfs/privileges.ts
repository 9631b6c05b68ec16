import { Mode } from '../attribs/attributes.js'
import { dropPrivileges } from '../attribs/posix-rules.js'
import { withMode } from '../attribs/schema.js'
import type { Node } from '../mfs/node.js'
import type { StoredAttrs } from '../unixfs/attrs.js'

/** What a change of content or owner takes from a file, besides its capabilities. */
export interface Forfeit {
  /** Setuid, and the setgid bit of a file that its group may run. */
  readonly dropSetIds?: boolean
  /** Any setgid bit, since the caller is not in the file's group. */
  readonly dropSetgid?: boolean
}

export function forfeit(stored: StoredAttrs, { dropSetIds = false, dropSetgid = false }: Forfeit): StoredAttrs {
  const left = dropPrivileges(stored, dropSetIds)
  const mode = left.mode ?? 0
  return dropSetgid && mode & Mode.setgid ? withMode(left, mode & ~Mode.setgid) : left
}

/** Undefined if the file has nothing to lose. */
export function takePrivileges(node: Node, lost: Forfeit): Promise<void> | undefined {
  return forfeit(node.stored, lost) === node.stored ? undefined : node.update((stored) => forfeit(stored, lost))
}
