// The edits of directories. Each is atomic. With `replace`, whatever is in the way goes, with all below it.
import type { Attributes, Owner } from '../attribs/attributes.js'
import { canHoldHardLinks, storeAttributes } from '../attribs/schema.js'
import { CidfsError } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import type { Content } from '../unixfs/file-blocks.js'
import { MAX_TABLE_BYTES } from '../unixfs/hard-link-table.js'
import { type Name, quoteName } from '../unixfs/name.js'
import { checkName, DirNode, loadForTree, nodeFrom } from './directory.js'
import { FileNode } from './file.js'
import type { LinkGroup } from './hard-links.js'
import { type Node, now } from './node.js'
import { attach, detach, editEntries, removeEntry, staleHardLinks } from './places.js'
import { SymlinkNode } from './symlink.js'

const MAX_LINKS = 65_000

export interface NewNode extends Attributes {
  /** A symlink's. */
  readonly target?: Name | undefined
  /** A file's, from `writeContent` with the tree's profile. */
  readonly content?: Content | undefined
}

interface AddOptions {
  readonly replace?: boolean
}

/** Returns the new node, held. */
export async function create(directory: DirNode, name: Name, spec: NewNode, options: AddOptions = {}): Promise<Node> {
  const { tree } = directory
  const attrs = storeAttributes(tree.lens.schema, spec)
  return addEntry(directory, name, options, () => {
    const ino = tree.numbers.at(directory.placeOf(name))
    let node: Node
    if (spec.type === 'directory') node = new DirNode(tree, ino, attrs)
    else if (spec.type === 'symlink') node = new SymlinkNode(tree, ino, attrs, spec.target ?? '')
    else node = new FileNode(tree, ino, { attrs, content: spec.content })
    node.noteTimes(spec.mtime, spec.mtime, spec.mtime)
    attach(directory, name, node)
    return node
  })
}

/** O_TMPFILE: an empty file in the directory's tree, held, which is gone once released unless `link` has named it. */
export async function createUnnamed(directory: DirNode, spec: Attributes): Promise<FileNode> {
  const { tree } = directory
  const attrs = storeAttributes(tree.lens.schema, { ...spec, type: 'file' })
  return editEntries([directory], async () => () => {
    const node = new FileNode(tree, tree.numbers.fresh(), { attrs, content: undefined })
    node.awaitsName = true
    node.noteTimes(spec.mtime, spec.mtime, spec.mtime)
    return node
  })
}

/** Puts a stored tree in place, in constant time. It is independent of any other copy. */
export async function graft(directory: DirNode, name: Name, cid: Cid, options: AddOptions = {}): Promise<void> {
  const { tree } = directory
  const { node: stored, hardLinks } = await loadForTree(tree, cid)
  await addEntry(directory, name, options, () => {
    const node = nodeFrom(tree, tree.numbers.fresh(), stored)
    node.noteTimes(undefined, undefined, now())
    attach(directory, name, node)
    if (hardLinks !== undefined) tree.hardLinks.adopt([...directory.path, name], hardLinks)
    node.release()
  })
}

/** Gives a node one more name. */
export async function link(directory: DirNode, name: Name, node: Node, options: AddOptions = {}): Promise<void> {
  const { hardLinks, lens } = directory.tree
  if (node.tree !== directory.tree) throw new CidfsError('EXDEV', 'a hard link cannot leave its tree')
  if (node instanceof DirNode) throw new CidfsError('EPERM', 'a directory cannot be hard-linked')
  if (!canHoldHardLinks(lens.schema) && !node.awaitsName) {
    throw new CidfsError('EPERM', 'the minimal schema cannot hold hard links')
  }
  if (node.linkCount >= MAX_LINKS || hardLinks.nameBytes > MAX_TABLE_BYTES / 2) {
    throw new CidfsError('EMLINK', `a file has at most ${MAX_LINKS} names, and a tree 128 MiB of hard-linked paths`)
  }
  if (options.replace && directory.children.get(name) === node) return
  const addName = (): void => {
    if (node.awaitsName) {
      node.awaitsName = false
      attach(directory, name, node)
      node.noteTimes()
      return
    }
    const [first] = node.places
    if (first === undefined) throw new CidfsError('ENOENT', 'the file to link to has been removed')
    if (!node.group?.names.size) {
      const group: LinkGroup = { names: new Set(), node, ino: node.ino }
      node.group = group
      hardLinks.add([...first.directory.path, first.name], group)
    }
    hardLinks.add([...directory.path, name], node.group as LinkGroup)
    attach(directory, name, node)
    staleHardLinks(directory)
    node.noteTimes()
  }
  await addEntry(directory, name, options, addName, node)
}

/** Gives a file that was unlinked a name again, whether or not it has others. */
export function reinstate(directory: DirNode, name: Name, node: Node): Promise<void> {
  if (node.places.length > 0) return link(directory, name, node)
  return addEntry(directory, name, {}, () => attach(directory, name, node), node)
}

function addEntry<T>(directory: DirNode, name: Name, { replace }: AddOptions, add: () => T, other?: Node): Promise<T> {
  checkName(name)
  return editEntries([directory], async (needs) => {
    if (other) needs(other)
    await directory.tree.pressure()
    const exists = await directory.has(name)
    if (exists && !replace) throw new CidfsError('EEXIST', `${quoteName(name)} already exists`)
    return () => {
      if (exists) removeEntry(directory, name)
      return add()
    }
  })
}

/** unlink or rmdir. */
export function remove(directory: DirNode, name: Name, kind: 'directory' | 'other'): Promise<void> {
  return editEntries([directory], async (needs) => {
    const node = await directory.lookup(name)
    if (node === undefined) throw new CidfsError('ENOENT', `there is no ${quoteName(name)}`)
    needs(node).release()
    await checkRemovable(node, name, kind === 'directory')
    return () => removeEntry(directory, name)
  })
}

/** Removes an entry with all below it, even one that cannot be read. Returns false if there is none. */
export function removeTree(directory: DirNode, name: Name): Promise<boolean> {
  return editEntries([directory], async () => {
    const exists = await directory.has(name)
    return () => {
      if (exists) removeEntry(directory, name)
      return exists
    }
  })
}

async function checkRemovable(node: Node, name: Name, asDirectory: boolean): Promise<void> {
  if (!(node instanceof DirNode)) {
    if (asDirectory) throw new CidfsError('ENOTDIR', `${quoteName(name)} is not a directory`)
  } else if (!asDirectory) throw new CidfsError('EISDIR', `${quoteName(name)} is a directory`)
  else if (!(await node.isEmpty())) throw new CidfsError('ENOTEMPTY', `${quoteName(name)} is not empty`)
}

export type RenameMode = 'replace' | 'noReplace' | 'exchange'

/** With `whiteout`, the same step leaves a 0:0 character device of that owner at the old name, as overlays ask. */
export async function rename(
  from: DirNode,
  name: Name,
  to: DirNode,
  newName: Name,
  mode: RenameMode,
  whiteout?: Owner,
): Promise<void> {
  if (from.tree !== to.tree) throw new CidfsError('EXDEV', 'a rename cannot leave its tree')
  checkName(newName)
  if (whiteout && mode === 'exchange') throw new CidfsError('EINVAL', 'an exchange leaves no name for a whiteout')
  const { tree } = from
  const attrs = whiteout && storeAttributes(tree.lens.schema, { ...whiteout, type: 'char', mode: 0, mtime: now() })
  return editEntries([from, to], async (needs) => {
    const source = await from.lookup(name)
    if (source === undefined) throw new CidfsError('ENOENT', `there is no ${quoteName(name)}`)
    needs(source).release()
    const target = await to.lookup(newName)
    if (target !== undefined) needs(target).release()
    if (target && mode === 'noReplace') throw new CidfsError('EEXIST', `${quoteName(newName)} already exists`)
    if (!target && mode === 'exchange') throw new CidfsError('ENOENT', `there is no ${quoteName(newName)}`)
    if (source === target) return () => {}
    if (target && mode === 'replace') await checkRemovable(target, newName, source instanceof DirNode)

    return () => {
      if (isWithin(to, source) || (mode === 'exchange' && isWithin(from, target))) {
        throw new CidfsError('EINVAL', 'a directory cannot be moved into itself')
      }
      if (target && mode === 'replace') removeEntry(to, newName)
      const settleSource = detach(from, name, source)
      if (target && mode === 'exchange') detach(to, newName, target)(from, name)
      settleSource(to, newName)
      if (attrs === undefined) return
      const device = new FileNode(tree, tree.numbers.at(from.placeOf(name)), { attrs, content: undefined })
      attach(from, name, device)
      device.release()
    }
  })
}

function isWithin(directory: DirNode, ancestor: Node | undefined): boolean {
  for (let at: DirNode | undefined = directory; at !== undefined; at = at.parent) if (at === ancestor) return true
  return false
}
