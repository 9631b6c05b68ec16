import { Mode } from '../attribs/attributes.js'
import { MIME_TYPE_XATTR } from '../attribs/xattrs.js'
import { during } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { mapAhead } from '../ipld/scheduling.js'
import { DirNode, type Listed } from '../mfs/directory.js'
import { FileNode } from '../mfs/file.js'
import type { LinkGroup } from '../mfs/hard-links.js'
import type { Node } from '../mfs/node.js'
import { SymlinkNode } from '../mfs/symlink.js'
import { Tree, type TreeOptions } from '../mfs/tree.js'
import { compareNames, type Name } from '../unixfs/name.js'
import { type Entry, type Field, quotePath } from './entry.js'

const PARALLEL_LOOKUPS = 16

/** Some names of a directory, each with what is wanted below it. Undefined is all of that. */
export type Selection = ReadonlyMap<Name, Selection | undefined>

type Found = readonly [path: readonly Name[], node: Node, selection: Selection | undefined]

/**
 * A stored tree as the lens shows it, depth first and in the byte order of names, so a directory comes before all
 * that it holds. Every name is one that POSIX allows, and comes once. A file's `content` may have any layout.
 */
export async function* storedEntries(options: TreeOptions, cid: Cid, only?: Selection): AsyncGenerator<Entry> {
  const tree = await Tree.open({ ...options, readOnly: true }, cid)
  const firstPaths = new WeakMap<LinkGroup, readonly Name[]>()
  // A stack, since trees can be deeper than the call stack.
  const levels: (Iterator<Found> | AsyncIterator<Found>)[] = [[[[], tree.root.hold(), only] as Found].values()]
  for (let level = levels.at(-1); level !== undefined; level = levels.at(-1)) {
    const next = await level.next()
    if (next.done) {
      levels.pop()
      continue
    }
    const [path, node, selection] = next.value
    const linkTo = node.group && firstPaths.get(node.group)
    if (node.group && !linkTo) firstPaths.set(node.group, path)
    yield entryOf(node, path, linkTo)
    if (node instanceof DirNode) levels.push(childrenOf(node, path, selection))
    else node.release()
    await tree.pace()
  }
}

/** Each child is held. The directory is released at the end. */
async function* childrenOf(directory: DirNode, path: readonly Name[], only?: Selection): AsyncGenerator<Found> {
  const { base } = directory
  const listed: Listed[] = Array.from(only?.keys() ?? [], (name) => ({ name, position: 0 }))
  try {
    for await (const entry of only ? [] : directory.entries()) listed.push(entry)
  } catch (error) {
    throw during(`cannot list ${quotePath(path)}`, error)
  }
  listed.sort((a, b) => compareNames(a.name, b.name))
  // What is on this machine comes with no wait. From the first that does not, several are asked for at once.
  let done = 0
  for (const entry of listed) {
    const node = lookupNow(directory, entry, base)
    if (node === undefined) break
    done++
    yield [[...path, entry.name], node, only?.get(entry.name)]
  }
  yield* mapAhead(listed.slice(done), PARALLEL_LOOKUPS, async ({ name }): Promise<Found> => {
    try {
      return [[...path, name], (await directory.lookup(name)) as Node, only?.get(name)]
    } catch (error) {
      throw during(`cannot read ${quotePath([...path, name])}`, error)
    }
  })
  directory.release()
}

function lookupNow(directory: DirNode, entry: Listed, base: Cid | undefined): Node | undefined {
  try {
    return directory.lookupNow(entry, base)
  } catch {
    // The slow way meets the failure too, and names the path.
    return undefined
  }
}

function entryOf(node: Node, path: Entry['path'], linkTo: Entry['linkTo']): Entry {
  const { attributes, stored } = node
  const isMinimal = node.tree.lens.schema === 'minimal'
  const absent: Field[] = []
  const hasMode = isMinimal
    ? attributes.type === 'file' && attributes.mode & Mode.ownerExecute
    : stored.mode !== undefined
  if (!hasMode && attributes.type !== 'symlink') absent.push('mode')
  if (stored.mtime === undefined || isMinimal) absent.push('mtime')
  if (stored.posix === undefined || isMinimal) absent.push('owner')
  const { type, mode, uid, gid, mtime, major, minor } = attributes
  const isFile = node instanceof FileNode && !node.isSpecial
  const wrapperType = isFile ? node.wrapperType : undefined
  const xattrs =
    wrapperType && !isMinimal
      ? new Map([[MIME_TYPE_XATTR, wrapperType], ...(attributes.xattrs ?? [])])
      : attributes.xattrs
  const target = node instanceof SymlinkNode ? node.target : undefined
  const content = isFile && node.size > 0 ? node.sealedContent : undefined
  return { path, type, mode, uid, gid, mtime, major, minor, xattrs, absent, target, content, linkTo }
}
