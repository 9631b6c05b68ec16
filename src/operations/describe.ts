import type { Attributes, NodeType } from '../attribs/attributes.js'
import { formatCid } from '../ipld/cid.js'
import { contentCidOf, mediaTypeOf } from '../mfs/describe.js'
import type { Node } from '../mfs/node.js'
import { withNodeAt } from '../mfs/paths.js'
import { SymlinkNode } from '../mfs/symlink.js'
import { Tree, type TreeOptions } from '../mfs/tree.js'
import { withPath } from '../session/locate.js'
import type { Session } from '../session/session.js'
import type { Time } from '../unixfs/attrs.js'
import { type Name, nameToBytes, nameToText } from '../unixfs/name.js'

/** What a node says of itself, wherever it is. */
export interface NodeFacts {
  readonly cid: string
  readonly type: NodeType
  readonly size: number
  /** The twelve permission bits. */
  readonly mode: number
  readonly uid: number
  readonly gid: number
  readonly mtime: Time
  readonly major?: number | undefined
  readonly minor?: number | undefined
  readonly target?: string | undefined
  /** Values are in base64. */
  readonly xattrs: Readonly<Record<string, string>>
}

/** What `cidfs stat --json` prints. */
export interface PathStat extends NodeFacts {
  /** The CID of a file's bytes alone. */
  readonly contentCid: string
  readonly nlink: number
  readonly mimeType?: string | undefined
}

/** For a read-only tree, which shows all that is stored unless a schema was chosen. */
export const viewOptions = (session: Session): TreeOptions => ({
  ...session.treeOptions(session.settings.schema ?? 'maximal'),
  readOnly: true,
})

/** Runs `use` on a path's node in a read-only tree. */
export function withNode<T>(session: Session, path: string, use: (node: Node) => Promise<T>): Promise<T> {
  return withPath(session, path, async ({ root, names }) =>
    withNodeAt(await Tree.open(viewOptions(session), root), names, use),
  )
}

export function describeAttributes(attributes: Attributes, target: Name | undefined): Omit<NodeFacts, 'cid' | 'size'> {
  const { type, mode, uid, gid, mtime, major, minor } = attributes
  const xattrs = [...(attributes.xattrs ?? [])].map(([name, value]) => [
    nameToText(name),
    nameToBytes(value).toString('base64'),
  ])
  return {
    type,
    mode,
    uid,
    gid,
    mtime,
    major,
    minor,
    target: target && nameToText(target),
    xattrs: Object.fromEntries(xattrs),
  }
}

export async function describeNode(node: Node): Promise<PathStat> {
  const { attributes, size, nlink } = node.stat()
  const { type, mode, uid, gid, mtime, major, minor, target, xattrs } = describeAttributes(
    attributes,
    node instanceof SymlinkNode ? node.target : undefined,
  )
  return {
    cid: formatCid((await node.currentRef()).cid),
    contentCid: formatCid(await contentCidOf(node)),
    type,
    size,
    mode,
    uid,
    gid,
    mtime,
    nlink: Math.max(1, nlink),
    major,
    minor,
    target,
    // Sniffing needs the first chunk, and a file that lacks it can still be described.
    mimeType: await mediaTypeOf(node).catch(() => undefined),
    xattrs,
  }
}
