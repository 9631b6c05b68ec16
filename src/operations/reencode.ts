import type { Progress } from '../archive/entry.js'
import { reencode } from '../archive/reencode.js'
import type { Schema } from '../config/settings.js'
import type { Cid } from '../ipld/cid.js'
import type { Session } from '../session/session.js'

export interface ReencodeTreeOptions {
  /** Without one, each node keeps the attributes that it has. */
  readonly attribs?: Schema | undefined
  readonly skipUnsupported?: boolean | undefined
  readonly progress?: Progress | undefined
}

/** Stores a tree anew under the session's profile. Call it within a lease that holds the tree. */
export function reencodeTree(session: Session, cid: Cid, options: ReencodeTreeOptions): Promise<Cid> {
  const { attribs, skipUnsupported, progress } = options
  const keepAbsent = attribs === undefined
  return reencode({ ...session.treeOptions(attribs ?? 'maximal'), keepAbsent, skipUnsupported, progress }, cid)
}
