// What is computed of a node, for the `ipfs.*` attributes and for `stat`.
import type { NodeType } from '../attribs/attributes.js'
import { mediaTypeByName, SNIFF_BYTES, sniffMediaType } from '../attribs/guess-media-type.js'
import { storedMediaType } from '../attribs/media-type.js'
import type { Cid } from '../ipld/cid.js'
import { FileNode } from './file.js'
import type { Node } from './node.js'

/** A file's bytes without its attributes. Directories and symlinks carry theirs, so they have only one CID. */
export async function contentCidOf(node: Node): Promise<Cid> {
  return (node instanceof FileNode ? await node.contentRoot() : await node.currentRef()).cid
}

/** The names that freedesktop.org's shared MIME database and file(1) give to what is not a regular file. */
const INODE_TYPES: Readonly<Record<Exclude<NodeType, 'file'>, string>> = {
  directory: 'inode/directory',
  symlink: 'inode/symlink',
  char: 'inode/chardevice',
  block: 'inode/blockdevice',
  fifo: 'inode/fifo',
  socket: 'inode/socket',
}

/** The media type in effect: the stored one, else by extension, else sniffed. Only the last reads any content. */
export async function mediaTypeOf(node: Node): Promise<string> {
  const { type } = node.attributes
  if (type !== 'file') return INODE_TYPES[type]
  const file = node as FileNode
  return (
    storedMediaType(file.stored, file.wrapperType) ??
    (await mediaTypeByName(file.places[0]?.name ?? '')) ??
    sniffMediaType(Buffer.concat(await file.read(0, SNIFF_BYTES)))
  )
}
