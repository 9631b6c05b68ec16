// What drivers hand to a Vfs, and get back.
import type { AttributeChange, NodeType, Owner } from '../attribs/attributes.js'
import type { Stat } from '../mfs/node.js'
import type { Time } from '../unixfs/attrs.js'
import type { Name } from '../unixfs/name.js'
import type { Forfeit } from './privileges.js'

/** A name's inode. Each one handed out counts a lookup, which the driver gives back with `forget`. */
export interface Entry {
  readonly id: number
  readonly stat: Stat
}

export interface DirectoryEntry {
  readonly name: Name
  /** Pass it to `readdir` to go on after this entry. */
  readonly position: number
  readonly ino: number
  /** Undefined if the child cannot be read just now. */
  readonly entry: Entry | undefined
}

export interface NewEntry extends Owner {
  readonly type: NodeType
  readonly mode: number
  /** Ignored under a default ACL. */
  readonly umask: number
  readonly major?: number
  readonly minor?: number
  readonly target?: Name
}

export interface StatChange extends AttributeChange, Forfeit {
  readonly atime?: Time | undefined
  readonly size?: number | undefined
}

/** The disk that holds the repo, in blocks of `unit` bytes. */
export interface Space {
  readonly unit: number
  readonly blocks: number
  readonly free: number
  /** To users other than root. */
  readonly available: number
}
