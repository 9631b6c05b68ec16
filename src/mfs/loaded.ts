import type { Cid } from '../ipld/cid.js'
import { hasHardLinks } from '../unixfs/hard-link-table.js'
import { isDirectory, loadNode, type StoredDirectory, type StoredNode } from '../unixfs/node.js'
import type { HardLinks } from './hard-links.js'
import { readLinks } from './link-table.js'
import type { Tree } from './tree.js'

/** A stored node with all that must be known before it can join a tree. It can join only once. */
export interface Loaded {
  readonly node: StoredNode
  readonly hardLinks: HardLinks | undefined
}

export const hasTable = (tree: Tree, node: StoredNode): node is StoredDirectory =>
  isDirectory(node) && tree.tracksHardLinks && hasHardLinks(node)

export async function loadForTree(tree: Tree, cid: Cid, isRead?: () => boolean | undefined): Promise<Loaded> {
  const node = await loadNode(tree.dag, cid)
  return { node, hardLinks: hasTable(tree, node) && !isRead?.() ? await readLinks(tree, node) : undefined }
}
