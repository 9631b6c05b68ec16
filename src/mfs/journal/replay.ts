import { CidfsError } from '../../errors.js'
import { encodeAttrs, NO_ATTRS } from '../../unixfs/attrs.js'
import { type Name, quoteName } from '../../unixfs/name.js'
import { DirNode } from '../directory.js'
import { addNode, link, removeTree, rename } from '../entries.js'
import { FileNode } from '../file.js'
import type { Node } from '../node.js'
import { withNodeAt } from '../paths.js'
import type { Piece } from '../pieces.js'
import type { Tree } from '../tree.js'
import type { JournalFile } from './file.js'
import { isExtent, type Move, namesOf, type Path, type State } from './records.js'

/** Makes a journal's records count in one tree. */
export interface Replayer {
  move(move: Move): Promise<unknown>
  state(state: State, journal: JournalFile): Promise<void>
  finish?(): Promise<void>
}

/** Fails at the first record that cannot be made to. */
const exactly = (tree: Tree): Replayer => ({
  move: (move) => applyMove(tree, move),
  state: (state, journal) => withNodeAt(tree, namesOf(state.path), (node) => applyState(node, state, journal)),
})

/** Brings a tree that stands at a journal's start to its end. The bytes of its files stay in the journal. */
export async function replay(tree: Tree, file: JournalFile, replayer = exactly(tree)): Promise<void> {
  const { lens } = tree
  // The mount that wrote it may have had a wider schema.
  tree.lens = { ...lens, schema: 'maximal' }
  tree.replays ??= 'exactly'
  try {
    for (const { moves, states } of file.transactions()) {
      for (const move of moves) await replayer.move(move)
      for (const state of states) await replayer.state(state, file)
      await tree.pace()
    }
  } finally {
    tree.lens = lens
  }
  await replayer.finish?.()
  tree.replays = undefined
}

function withPlace(
  tree: Tree,
  path: Path,
  use: (directory: DirNode, name: Name) => Promise<unknown>,
): Promise<unknown> {
  const names = namesOf(path)
  return withNodeAt(tree, names.slice(0, -1), (parent) => {
    if (parent instanceof DirNode) return use(parent, names.at(-1) as Name)
    throw new CidfsError('ENOTDIR', `${quoteName(path)} is in no directory`)
  })
}

function applyMove(tree: Tree, move: Move): Promise<unknown> {
  if (move[0] === 'remove') return withPlace(tree, move[1], removeTree)
  if (move[0] === 'create') {
    const [, path, type, ino, target] = move
    return withPlace(tree, path, async (directory, name) =>
      (await addNode(directory, name, { type, ino, target, attrs: NO_ATTRS })).release(),
    )
  }
  const [kind, from, to] = move
  return withPlace(tree, to, (directory, name) =>
    kind === 'link'
      ? withNodeAt(tree, namesOf(from), (node) => link(directory, name, node))
      : withPlace(tree, from, (source, old) =>
          rename(source, old, directory, name, kind === 'rename' ? 'replace' : kind),
        ),
  )
}

export async function applyState(node: Node, state: State, journal: JournalFile): Promise<void> {
  const { attrs, times, content, links = 1 } = state
  const { posix: recorded, ...rest } = attrs
  const { hardLinks, hardLinksEntry } = node.stored.posix ?? {}
  const posix =
    recorded === true
      ? node.stored.posix
      : recorded && { ...recorded, xattrs: recorded.xattrs && new Map(recorded.xattrs), hardLinks, hardLinksEntry }
  const stored = { ...rest, posix }
  const isParted = node.tree.hardLinks.lostTables > 0 && links > (node.group?.names.size || 1)
  // The edit would reach only this name, which a later record may remove.
  if (isParted && (content !== undefined || encodeAttrs(stored) !== encodeAttrs(node.stored))) {
    throw new CidfsError('EIO', `the table of hard links that has the other names of ${quoteName(state.path)} is lost`)
  }
  await node.reinstate(stored, times, content !== undefined)
  if (content === undefined || !(node instanceof FileNode)) return
  const pieces = content.pieces.map(([start, length, offset, source]): Piece => {
    const range = { start, length, offset, order: 0 }
    return isExtent(source) ? { ...range, journal, extent: source } : { ...range, source }
  })
  const cuts = content.cuts.map(([from, to]) => ({ from, to: to ?? Infinity, order: 0 }))
  node.markDirty()
  node.body.applyChange({ base: content.base, layout: content.layout, size: content.size, cuts, pieces })
}
