// What is computed of a node, for the `ipfs.*` attributes and for `stat`.
import { MIME_TYPE_XATTR } from '../attribs/xattrs.js'
import type { Cid } from '../repo/cid.js'
import { FileNode } from './file.js'
import type { Node } from './node.js'

/** A file's bytes without its attributes. Directories and symlinks carry theirs, so they have only one CID. */
export async function contentCidOf(node: Node): Promise<Cid> {
  return (node instanceof FileNode ? await node.contentRoot() : await node.currentRef()).cid
}

/** The media type in effect. */
export async function mediaTypeOf(node: Node): Promise<string | undefined> {
  return node.stored.posix?.xattrs?.get(MIME_TYPE_XATTR) ?? (node instanceof FileNode ? node.wrapperType : undefined)
}
