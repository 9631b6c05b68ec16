// What the next commit would have to store for an edit that adds no data. On a full disk that decides whether it is made.
import type { StoredAttrs } from '../unixfs/attrs.js'
import type { DirNode } from './directory.js'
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

/** A node is stored whole, and only these can make it large. */
export function xattrBytes({ posix }: StoredAttrs): number {
  let bytes = 0
  for (const [name, value] of posix?.xattrs ?? []) bytes += name.length + value.length
  return bytes
}

/** Of the nodes, and of the directories above them that are saved until then. */
export function costOfChanging(nodes: readonly Node[]): number {
  let bytes = ENTRY_BYTES
  const reached = new Set(nodes)
  for (const node of reached) {
    if (node.storedType === 'directory') bytes += (node as DirNode).costOfChange()
    if (node.saved === undefined) continue
    bytes += xattrBytes(node.stored)
    for (const { directory } of node.places) reached.add(directory)
  }
  return bytes
}
