// What the next commit would have to store for an edit that adds no data. On a full disk that decides whether it is made.
import type { Posix } from '../unixfs/attrs.js'
import type { DirNode } from './directory.js'
import type { FileNode } from './file.js'
import { ENTRY_BYTES } from './load.js'
import type { Node } from './node.js'

/** What an edit does, besides changing its nodes. */
export interface Weight {
  /** Stored anew, such as parts of tables of hard links. */
  storedBytes: number
  /** Let go of, though a pin or another copy may still keep it. */
  freedBytes: number
}

export const weightless = (): Weight => ({ storedBytes: 0, freedBytes: 0 })

export function xattrBytesOf(xattrs: Posix['xattrs']): number {
  let bytes = 0
  if (xattrs) for (const [name, value] of xattrs) bytes += name.length + value.length
  return bytes
}

/** A node is stored whole. These are all its parts that can be large, but for a directory's links. */
export function bulkOf(node: Node): number {
  const { posix, unknown = '' } = node.stored
  const bytes =
    unknown.length + (posix?.unknown?.length ?? 0) + (posix?.hardLinks?.length ?? 0) + xattrBytesOf(posix?.xattrs)
  if (node.storedType === 'file') return bytes + (node as FileNode).body.rootBytes
  return node.storedType === 'symlink' ? bytes + node.size : bytes
}

/** Of the nodes, and of the directories above them that are saved until then. */
export function costOfChanging(nodes: readonly Node[]): number {
  let bytes = ENTRY_BYTES
  const reached = new Set(nodes)
  for (const node of reached) {
    if (node.storedType === 'directory')
      bytes += (node as DirNode).costOfChange() + (node as DirNode).costOfLedgerChange()
    if (node.saved === undefined) continue
    bytes += bulkOf(node)
    for (const { directory } of node.places) reached.add(directory)
  }
  return bytes
}
