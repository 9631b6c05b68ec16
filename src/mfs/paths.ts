// Edits by path, for commands and the library.
import { CidfsError } from '../errors.js'
import { type Name, quoteName } from '../unixfs/name.js'
import { DirNode } from './directory.js'
import { create } from './entries.js'
import { type Node, now } from './node.js'
import type { Tree } from './tree.js'

const quotePath = (names: readonly Name[]): string => quoteName(`/${names.join('/')}`)

/** The node at a path, held. */
export async function nodeAt(tree: Tree, names: readonly Name[]): Promise<Node> {
  const node = await tree.find(names)
  if (node === undefined) throw new CidfsError('ENOENT', `there is no ${quotePath(names)} in the tree`)
  return node
}

/** Runs `use` on the node at a path. */
export async function withNodeAt<T>(tree: Tree, names: readonly Name[], use: (node: Node) => Promise<T>): Promise<T> {
  const node = await nodeAt(tree, names)
  try {
    return await use(node)
  } finally {
    node.release()
  }
}

/** The directory at a path, held. Those that are missing are made, and `onCreate` is told of each. */
export async function makeDirectories(
  tree: Tree,
  names: readonly Name[],
  onCreate?: (directory: DirNode, name: Name) => Promise<void>,
): Promise<DirNode> {
  let node = tree.root.hold()
  for (let depth = 0; ; depth++) {
    const parent = node
    const name = names[depth]
    if (parent instanceof DirNode && name === undefined) return parent
    try {
      if (!(parent instanceof DirNode) || name === undefined) {
        throw new CidfsError('ENOTDIR', `${quotePath(names.slice(0, depth))} is not a directory`)
      }
      const found = await parent.lookup(name)
      node = found ?? (await create(parent, name, { type: 'directory', mode: 0o755, mtime: now(), ...tree.lens.user }))
      if (found === undefined) await onCreate?.(parent, name)
    } finally {
      parent.release()
    }
  }
}
