import type { StoredNode } from '../unixfs/node.js'
import { DirNode } from './directory.js'
import { FileNode } from './file.js'
import type { Node } from './node.js'
import { SymlinkNode } from './symlink.js'
import type { Tree } from './tree.js'

/** Held, and with no name yet. */
export function nodeFrom(tree: Tree, ino: number, node: StoredNode): Node {
  if (node.type === 'file') return new FileNode(tree, ino, node)
  const saved = { cid: node.cid, tsize: node.tsize }
  if (node.type === 'symlink') return new SymlinkNode(tree, ino, node.attrs, node.target, saved)
  const directory = new DirNode(tree, ino, node.attrs, saved)
  if (node.links.length > 0) directory.subdirectories = undefined
  return directory
}
