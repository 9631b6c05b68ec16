import type { NodeType } from '../attribs/attributes.js'
import { formatCid } from '../ipld/cid.js'
import { contentCidOf, mediaTypeOf } from '../mfs/describe.js'
import type { Node } from '../mfs/node.js'
import { withNodeAt } from '../mfs/paths.js'
import { SymlinkNode } from '../mfs/symlink.js'
import { Tree } from '../mfs/tree.js'
import { withPath } from '../session/locate.js'
import type { Session } from '../session/session.js'
import type { Time } from '../unixfs/attrs.js'
import { nameToBytes, nameToText } from '../unixfs/name.js'

/** What `cidfs stat --json` prints. */
export interface PathStat {
  readonly cid: string
  /** The CID of a file's bytes alone. */
  readonly contentCid: string
  readonly type: NodeType
  readonly size: number
  /** The twelve permission bits. */
  readonly mode: number
  readonly uid: number
  readonly gid: number
  readonly mtime: Time
  readonly nlink: number
  readonly major?: number | undefined
  readonly minor?: number | undefined
  readonly target?: string | undefined
  readonly mimeType?: string | undefined
  /** Values are in base64. */
  readonly xattrs: Readonly<Record<string, string>>
}

/** Runs `use` on a path's node in a read-only tree, which shows all that is stored unless a schema was chosen. */
export function withNode<T>(session: Session, path: string, use: (node: Node) => Promise<T>): Promise<T> {
  return withPath(session, path, async ({ root, names }) => {
    const options = { ...session.treeOptions(session.settings.schema ?? 'maximal'), readOnly: true }
    return withNodeAt(await Tree.open(options, root), names, use)
  })
}

export async function describeNode(node: Node): Promise<PathStat> {
  const { attributes, size, nlink } = node.stat()
  const { type, mode, uid, gid, mtime, major, minor } = attributes
  const xattrs = [...(attributes.xattrs ?? [])].map(([name, value]) => [
    nameToText(name),
    nameToBytes(value).toString('base64'),
  ])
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
    target: node instanceof SymlinkNode ? nameToText(node.target) : undefined,
    // Sniffing needs the first chunk, and a file that lacks it can still be described.
    mimeType: await mediaTypeOf(node).catch(() => undefined),
    xattrs: Object.fromEntries(xattrs),
  }
}
