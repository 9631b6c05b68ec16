// What every source of trees yields, and every writer of them takes.
import type { NodeType } from '../attribs/attributes.js'
import type { NewNode } from '../mfs/entries.js'
import { type Name, quoteName } from '../unixfs/name.js'

/** The three attributes that a stored node can do without. */
export type Field = 'mode' | 'mtime' | 'owner'

export interface Entry extends NewNode {
  /** From the top of the tree, whose own path is empty. */
  readonly path: readonly Name[]
  /** An earlier path of the same file. Nothing else of the entry need then be set. */
  readonly linkTo?: readonly Name[] | undefined
  /** The fields that hold a default, because the node stores none. */
  readonly absent?: readonly Field[] | undefined
}

/** Told of each step's bytes. */
export type Progress = (bytes: number) => void

export const quotePath = (path: readonly Name[]): string => quoteName(path.join('/') || '.')

export const isDevice = (type: NodeType): boolean => type === 'char' || type === 'block'
