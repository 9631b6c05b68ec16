import type { Ref } from '../ipld/dag-pb.js'
import type { StoredAttrs } from '../unixfs/attrs.js'
import type { Name } from '../unixfs/name.js'
import { putSymlink } from '../unixfs/node.js'
import { Node } from './node.js'
import type { Tree } from './tree.js'

export class SymlinkNode extends Node {
  readonly storedType = 'symlink'
  readonly target: Name

  constructor(tree: Tree, ino: number, stored: StoredAttrs, target: Name, saved?: Ref) {
    super(tree, ino, stored, saved)
    this.target = target
  }

  get size(): number {
    return this.target.length
  }

  protected encode(): Promise<Ref> {
    return putSymlink(this.tree.dag, this.tree.profile, this.target, this.stored)
  }
}
