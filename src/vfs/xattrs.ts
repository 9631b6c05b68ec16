import { Mode } from '../attribs/attributes.js'
import { changeXattr } from '../attribs/posix-rules.js'
import { withMode } from '../attribs/schema.js'
import { canHoldXattr, isComputedXattr } from '../attribs/xattrs.js'
import { CidfsError } from '../errors.js'
import { formatCid } from '../ipld/cid.js'
import { contentCidOf, mediaTypeOf } from '../mfs/describe.js'
import { FileNode } from '../mfs/file.js'
import { Node } from '../mfs/node.js'
import type { Repo } from '../repo/repo.js'
import { type Name, quoteName } from '../unixfs/name.js'
import type { Inode } from './virtual.js'

export interface SetXattrOptions {
  readonly mustBe?: 'absent' | 'present' | undefined
  /** The caller set an ACL and is not in the file's group. */
  readonly dropSetgid?: boolean
}

/**
 * Whether a name can have a value here. Drivers answer ENOTSUP for the others, after which `ls -l` stops asking each
 * file for its ACL and its label.
 */
export const isSupportedXattr = (inode: Inode, name: Name): boolean =>
  !(inode instanceof Node) || isComputedXattr(name) || canHoldXattr(inode.tree.lens.schema, name)

export const listXattrs = (inode: Inode): Name[] =>
  inode instanceof Node ? [...(inode.attributes.xattrs?.keys() ?? [])].sort() : []

/** One character a byte, or undefined. The blocks of a CID are made readable by other processes. */
export async function getXattr(
  inode: Inode,
  name: Name,
  repo: Pick<Repo, 'blocks' | 'space'>,
): Promise<string | undefined> {
  if (!(inode instanceof Node)) return undefined
  if (name === 'ipfs.mime_type') return mediaTypeOf(inode)
  if (name !== 'ipfs.cid' && name !== 'ipfs.content_cid') return inode.attributes.xattrs?.get(name)
  // A look at a foreign file must not use up the room that removing needs.
  const bytes = name === 'ipfs.content_cid' && inode instanceof FileNode ? await inode.body.loadRoot() : 0
  if (bytes > 0 && !repo.space.mayCache(bytes)) throw repo.space.full()
  const cid = name === 'ipfs.cid' ? (await inode.currentRef()).cid : await contentCidOf(inode)
  await repo.blocks.sync()
  return formatCid(cid)
}

/** With no value, removes the attribute. */
export function setXattr(node: Node, name: Name, value: string | undefined, options: SetXattrOptions): Promise<void> {
  return node.update((stored) => {
    if (isComputedXattr(name)) throw new CidfsError('EPERM', `${quoteName(name)} is read-only`)
    const changed = changeXattr(node.tree.lens, node.storedType, stored, name, value)
    const exists = stored.posix?.xattrs?.has(name) === true
    if (exists && options.mustBe === 'absent') throw new CidfsError('EEXIST', `${quoteName(name)} is already set`)
    if (!exists && options.mustBe === 'present') throw new CidfsError('ENODATA', `${quoteName(name)} is not set`)
    return options.dropSetgid ? withMode(changed, (changed.mode ?? 0) & ~Mode.setgid) : changed
  })
}
