// The edits of directories. Each is atomic. With `replace`, whatever is in the way goes, with all below it.
import type { Attributes, Owner, StoredType } from '../attribs/attributes.js'
import { canHoldHardLinks, storeAttributes } from '../attribs/schema.js'
import { CidfsError } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import type { StoredAttrs, Time } from '../unixfs/attrs.js'
import type { Content } from '../unixfs/file-blocks.js'
import { MAX_LINKS, tableLimits } from '../unixfs/hard-link-table.js'
import { checkName, MAX_TARGET_BYTES, type Name, quoteName } from '../unixfs/name.js'
import { DirNode } from './directory.js'
import { FileNode } from './file.js'
import { freshNumber } from './inode-numbers.js'
import { loadNearNames } from './link-check.js'
import { ENTRY_BYTES } from './load.js'
import { loadForTree } from './loaded.js'
import { type Node, now } from './node.js'
import { attach, detach, editEntries, nodesUnder, removeEntry, weigh } from './places.js'
import { SymlinkNode } from './symlink.js'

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
  if ((spec.target?.length ?? 0) > MAX_TARGET_BYTES) {
    throw new CidfsError('ENAMETOOLONG', `the target of a symlink is at most ${MAX_TARGET_BYTES} bytes long`)
  }
  const storedType = spec.type === 'directory' || spec.type === 'symlink' ? spec.type : 'file'
  const { target = '', content, mtime } = spec
  return addEntry(directory, name, options, () =>
    bear(directory, name, { type: storedType, ino: freshNumber(), attrs, target, content }, mtime),
  )
}

interface Birth {
  readonly type: StoredType
  readonly ino: number
  readonly attrs: StoredAttrs
  readonly target: Name
  readonly content?: Content | undefined
}

/** As `create`, for a journal that knows just what was made. */
export const addNode = (directory: DirNode, name: Name, birth: Birth): Promise<Node> =>
  addEntry(directory, name, {}, () => bear(directory, name, birth, now()))

function bear(directory: DirNode, name: Name, { type, ino, attrs, target, content }: Birth, mtime: Time): Node {
  const { tree } = directory
  let node: Node
  if (type === 'directory') node = new DirNode(tree, ino, attrs)
  else if (type === 'symlink') node = new SymlinkNode(tree, ino, attrs, target)
  else node = new FileNode(tree, ino, { attrs, content })
  noteBirth(node, mtime)
  giveFirstName(directory, name, node)
  return node
}

function noteBirth(node: Node, mtime: Time | undefined): void {
  if (node.tree.keepsTimes) return
  // A node that is made in the mount has one time for all four.
  const time = mtime !== undefined && Math.abs(mtime.secs - Date.now() / 1000) < 2 ? mtime : now()
  node.times = {
    ctime: time,
    btime: time,
    atime: mtime,
    mtime: node.tree.lens.schema === 'minimal' ? mtime : undefined,
  }
}

/** To a journal, a node that had no name is a new one. */
function giveFirstName(directory: DirNode, name: Name, node: Node): void {
  const recorder = directory.tree.keeper?.recorder
  recorder?.moved(() => [
    'create',
    directory.pathTo(name),
    node.storedType,
    node.ino,
    node instanceof SymlinkNode ? node.target : '',
  ])
  attach(directory, name, node)
  if (node instanceof FileNode) node.body.isUnlogged = true
  recorder?.touched(node, true)
}

/** O_TMPFILE: an empty file in the directory's tree, held, which is gone once released unless `link` has named it. */
export async function createUnnamed(directory: DirNode, spec: Attributes): Promise<FileNode> {
  const { tree } = directory
  const attrs = storeAttributes(tree.lens.schema, { ...spec, type: 'file' })
  return editEntries([directory], async () => () => {
    const node = new FileNode(tree, freshNumber(), { attrs, content: undefined })
    node.awaitsName = true
    noteBirth(node, spec.mtime)
    tree.orphans.add(node)
    return node
  })
}

/** Puts a stored tree in place, in constant time. It is independent of any other copy. */
export async function graft(directory: DirNode, name: Name, cid: Cid, options: AddOptions = {}): Promise<void> {
  const { tree } = directory
  const { node: stored, hardLinks } = await loadForTree(tree, cid)
  await addEntry(directory, name, options, () => {
    const node = tree.nodeFrom(freshNumber(), stored)
    noteBirth(node, undefined)
    tree.keeper?.recorder.moved(() => undefined)
    attach(directory, name, node)
    if (hardLinks !== undefined) tree.hardLinks.adopt([...directory.path, name], hardLinks)
    node.release()
  })
}

interface LinkOptions extends AddOptions {
  /** Asked just before anything changes. If it is false, the edit fails with ESTALE. */
  readonly isStillWanted?: () => boolean
}

/** Gives a node one more name. */
export async function link(directory: DirNode, name: Name, node: Node, options: LinkOptions = {}): Promise<void> {
  const { hardLinks, lens } = directory.tree
  if (node.tree !== directory.tree) throw new CidfsError('EXDEV', 'a hard link cannot leave its tree')
  if (node instanceof DirNode) throw new CidfsError('EPERM', 'a directory cannot be hard-linked')
  if (!canHoldHardLinks(lens.schema) && !node.awaitsName) {
    throw new CidfsError('EPERM', 'the minimal schema cannot hold hard links')
  }
  if (options.replace && directory.children.get(name) === node) return
  const check = async (): Promise<void> => {
    if (!node.awaitsName) await prepareTables(directory)
    await loadNearNames(node)
  }
  const refuse = (): void => {
    if (options.isStillWanted?.() === false) throw new CidfsError('ESTALE', `${quoteName(name)} has changed`)
    if (node.awaitsName) return
    if (node.linkCount === 0) throw new CidfsError('ENOENT', 'the file to link to has been removed')
    if (node.linkCount >= MAX_LINKS) throw new CidfsError('EMLINK', `a file has at most ${MAX_LINKS} names`)
    hardLinks.checkRoom(tableLimits(directory.tree.dag), [...directory.path, name, ...firstPath()])
  }
  /** The name that the node has, if it is not among the hard-linked ones yet. */
  const firstPath = (): Name[] => {
    const [first] = node.group?.names.size ? [] : node.places
    return first ? [...first.directory.path, first.name] : []
  }
  const addName = (): void => {
    const first = firstPath()
    // With no name in memory, it has no path that a journal could give.
    const from = node.places.length > 0 ? node.pathText : undefined
    if (node.awaitsName) giveFirstName(directory, name, node)
    else {
      directory.tree.keeper?.recorder.moved(() =>
        from === undefined ? undefined : ['link', from, directory.pathTo(name)],
      )
      attach(directory, name, node)
    }
    node.awaitsName = false
    node.noteNames()
    if (first.length > 0) {
      node.group = { names: new Set(), node, ino: node.ino }
      hardLinks.add(first, node.group)
    }
    if (node.group?.names.size) hardLinks.add([...directory.path, name], node.group)
  }
  await addEntry(directory, name, options, addName, { node, check, refuse })
}

/** A name that joins a directory's hard-linked ones can give it, or any above it, a table. */
async function prepareTables(directory: DirNode): Promise<void> {
  for (let at: DirNode | undefined = directory; at !== undefined; at = at.parent) await at.prepareTable()
}

/** Gives a file that was unlinked a name again, whether or not it has others. */
export function reinstate(directory: DirNode, name: Name, node: Node): Promise<void> {
  if (node.linkCount > 0) return link(directory, name, node)
  return addEntry(directory, name, {}, () => giveFirstName(directory, name, node), { node })
}

/** A node that exists already and is to be given the name. */
interface Existing {
  readonly node: Node
  readonly check?: () => Promise<void>
  /** Throws if the edit cannot be made, just before anything changes. */
  readonly refuse?: () => void
}

function addEntry<T>(
  directory: DirNode,
  name: Name,
  { replace }: AddOptions,
  add: () => T,
  existing?: Existing,
): Promise<T> {
  checkName(name)
  return editEntries([directory], async (needs, weight) => {
    if (existing) needs(existing.node)
    await (directory.tree.pressure() ?? directory.tree.room(ENTRY_BYTES))
    const exists = await directory.has(name)
    if (exists && !replace) throw new CidfsError('EEXIST', `${quoteName(name)} already exists`)
    await (exists ? directory.checks.checkChange(name) : directory.checks.checkAdd(name))
    if (exists) await loadNamesOutside(directory, name, needs)
    if (exists) await weigh(weight, directory, name)
    await existing?.check?.()
    return () => {
      existing?.refuse?.()
      if (exists) removeEntry(directory, name)
      return add()
    }
  })
}

/** unlink or rmdir. */
export function remove(directory: DirNode, name: Name, kind: 'directory' | 'other'): Promise<void> {
  return editEntries([directory], async (needs, weight) => {
    const node = await directory.lookup(name)
    if (node === undefined) throw new CidfsError('ENOENT', `there is no ${quoteName(name)}`)
    needs(node).release()
    await checkRemovable(node, name, kind === 'directory')
    await directory.checks.checkRemove(name)
    if (node.group) await loadNearNames(node)
    await weigh(weight, directory, name)
    return () => removeEntry(directory, name)
  })
}

/** Removes an entry with all below it, even one that cannot be read. Returns false if there is none. */
export function removeTree(directory: DirNode, name: Name): Promise<boolean> {
  return editEntries([directory], async (needs, weight) => {
    const exists = await directory.has(name)
    if (exists) await directory.checks.checkRemove(name)
    if (exists) await loadNamesOutside(directory, name, needs)
    if (exists) await weigh(weight, directory, name)
    return () => {
      if (exists) removeEntry(directory, name)
      return exists
    }
  })
}

/** So that files which lose a name keep their number and ctime under their others. It stops at one that cannot be had. */
async function loadNamesOutside(directory: DirNode, name: Name, needs: (node: Node) => Node): Promise<void> {
  const linked = directory.linkStep(name)?.group && (await directory.lookup(name).catch(() => undefined))
  if (linked) needs(linked).release()
  const nodes = directory.linkStep(name) ? [...nodesUnder(directory, name)] : []
  // All are held at once, since one that leaves memory meanwhile would no longer be the file that its names lead to.
  const partial = nodes.filter(({ group, places }) => group && places.length < group.names.size).map(needs)
  for (const node of partial) if (!(await loadNearNames(node))) return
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
  return editEntries([from, to], async (needs, weight) => {
    const source = await from.lookup(name)
    if (source === undefined) throw new CidfsError('ENOENT', `there is no ${quoteName(name)}`)
    needs(source).release()
    const target = await to.lookup(newName)
    if (target !== undefined) needs(target).release()
    if (target && mode === 'noReplace') throw new CidfsError('EEXIST', `${quoteName(newName)} already exists`)
    if (!target && mode === 'exchange') throw new CidfsError('ENOENT', `there is no ${quoteName(newName)}`)
    if (source === target) return () => {}
    if (target && mode === 'replace') await checkRemovable(target, newName, source instanceof DirNode)
    for (const node of [source, target]) if (node?.group) await loadNearNames(node)
    const isLeft = mode !== 'exchange' && !whiteout
    await (isLeft ? from.checks.checkRemove(name) : from.checks.checkChange(name))
    await (target
      ? to.checks.checkChange(newName)
      : to.checks.checkAdd(newName, isLeft && from === to ? name : undefined))
    const exchanged = mode === 'exchange' ? to.linkStep(newName) : undefined
    if (from.linkStep(name)?.count) await prepareTables(to)
    if (exchanged?.count) await prepareTables(from)
    await weigh(weight, from, name, { isKept: true })
    if (target) await weigh(weight, to, newName, { isKept: mode === 'exchange' })

    return () => {
      if (isWithin(to, source) || (mode === 'exchange' && isWithin(from, target))) {
        throw new CidfsError('EINVAL', 'a directory cannot be moved into itself')
      }
      checkRoomToMove(from, name, to, newName)
      if (mode === 'exchange') checkRoomToMove(to, newName, from, name)
      if (target && mode === 'replace') removeEntry(to, newName)
      tree.keeper?.recorder.moved(() => [mode === 'exchange' ? mode : 'rename', from.pathTo(name), to.pathTo(newName)])
      const settleSource = detach(from, name, source)
      if (target && mode === 'exchange') detach(to, newName, target)(from, name)
      settleSource(to, newName)
      if (attrs) bear(from, name, { type: 'file', ino: freshNumber(), attrs, target: '' }, now()).release()
    }
  })
}

function checkRoomToMove(from: DirNode, name: Name, to: DirNode, newName: Name): void {
  const step = from.linkStep(name)
  if (step?.count) to.tree.hardLinks.checkRoom(tableLimits(to.tree.dag), [...to.path, newName], step)
}

function isWithin(directory: DirNode, ancestor: Node | undefined): boolean {
  for (let at: DirNode | undefined = directory; at !== undefined; at = at.parent) if (at === ancestor) return true
  return false
}
