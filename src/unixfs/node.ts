import type { FileLayout } from '../config/settings.js'
import { asRaw, type Cid, Codec, cidVersionOf, codecOf } from '../ipld/cid.js'
import { encodedLinkSize, type Link, type Ref } from '../ipld/dag-pb.js'
import { varintSize } from '../ipld/protobuf.js'
import { encodeData, hasAttrs, NO_ATTRS, type StoredAttrs } from './attrs.js'
import type { FileBlock, FlatBlock, MetadataBlock, ShardBlock, SymlinkBlock } from './block.js'
import { type Dag, malformedNode } from './dag.js'
import { NO_BYTES } from './data.js'
import { type Content, loadFileBlock, putFileBlock, putLeaf } from './file-blocks.js'
import { type Name, nameToBytes } from './name.js'

/** The tags and lengths in a file's block, with its type and size. */
const FILE_FIELDS_BYTES = 20

export interface StoredFile extends Ref {
  readonly type: 'file'
  readonly attrs: StoredAttrs
  /** Where to read the bytes. */
  readonly content: Content
  /** Whether `content` is the content root as it stands. If not, `contentRootOf` makes one. */
  readonly isBare: boolean
  /** The media type in an old Metadata wrapper. */
  readonly wrapperType?: string | undefined
}

export type StoredDirectory = FlatBlock | ShardBlock

/** A file, directory or symlink, in whatever form it was stored. */
export type StoredNode = StoredFile | StoredDirectory | SymlinkBlock

export const isDirectory = (node: StoredNode): node is StoredDirectory => node.type === 'flat' || node.type === 'shard'

/** The node, if it can be had without waiting. Reads one block, or none for a raw block that is on this machine. */
export function loadNodeNow(dag: Dag, cid: Cid): StoredNode | undefined {
  const size = codecOf(cid) === Codec.raw ? dag.store.localSize(cid) : undefined
  if (size !== undefined) {
    return { type: 'file', cid, tsize: size, attrs: NO_ATTRS, content: { cid, tsize: size, size }, isBare: true }
  }
  const block = dag.loadNow(cid)
  return block?.type === 'file' ? fileOf(block) : block?.type === 'metadata' ? undefined : block
}

export async function loadNode(dag: Dag, cid: Cid): Promise<StoredNode> {
  const node = loadNodeNow(dag, cid)
  if (node !== undefined) return node
  const block = await dag.load(cid)
  if (block.type === 'metadata') return unwrap(dag, block)
  return block.type === 'file' ? fileOf(block) : block
}

function fileOf({ cid, tsize, attrs, links, data, size, isUnixfs }: FileBlock): StoredFile {
  const [link] = links
  if (hasAttrs(attrs) && link !== undefined && links.length === 1 && data.length === 0) {
    return { type: 'file', cid, tsize, attrs, content: { cid: link.cid, tsize: link.tsize, size }, isBare: true }
  }
  const content = { cid: isUnixfs ? cid : asRaw(cid), tsize, size }
  return { type: 'file', cid, tsize, attrs, content, isBare: !hasAttrs(attrs) }
}

async function unwrap(dag: Dag, wrapper: MetadataBlock): Promise<StoredFile> {
  const inner = wrapper.links[0] && (await dag.load(wrapper.links[0].cid))
  if (inner?.type !== 'file') throw malformedNode(wrapper.cid, 'its Metadata wrapper holds no file')
  const attrs = hasAttrs(wrapper.attrs) ? wrapper.attrs : inner.attrs
  return { ...fileOf(inner), cid: wrapper.cid, tsize: wrapper.tsize, attrs, wrapperType: wrapper.mimeType }
}

/** The root of a file's bytes with no attribute in it. Stores it if the file had attributes beside its data. */
export async function contentRootOf(
  dag: Dag,
  layout: FileLayout,
  { content, isBare }: Pick<StoredFile, 'content' | 'isBare'>,
): Promise<Content> {
  if (isBare) return content
  if (content.size === 0) return putLeaf(dag, layout, NO_BYTES)
  const { cid, data, links, ends } = await loadFileBlock(dag, content)
  const children = links.map((link, at) => ({ ...link, size: (ends[at] as number) - (ends[at - 1] ?? data.length) }))
  return putFileBlock(dag, cidVersionOf(cid), data, children)
}

/** At most the size of the block that `contentRootOf` makes of one with attributes. */
export const contentRootBytes = ({ data, links, ends }: FileBlock): number =>
  links.reduce(
    (sum, link, at) =>
      sum +
      encodedLinkSize({ ...link, name: '' }) +
      1 +
      varintSize((ends[at] as number) - (ends[at - 1] ?? data.length)),
    data.length + FILE_FIELDS_BYTES,
  )

/** A file with attributes is a small node above its content; one without is the content itself. */
export async function putFile(
  dag: Dag,
  layout: FileLayout,
  content: Content | undefined,
  attrs: StoredAttrs,
): Promise<Ref> {
  if (!hasAttrs(attrs)) return content ?? putLeaf(dag, layout, NO_BYTES)
  return putFileBlock(dag, layout.cidVersion, NO_BYTES, content?.size ? [content] : [], attrs)
}

const NO_LINKS: readonly Link[] = []

export function putSymlink(dag: Dag, layout: FileLayout, target: Name, attrs: StoredAttrs): Promise<Ref> {
  return dag.putNode(layout.cidVersion, NO_LINKS, encodeData({ type: 'SYMLINK', data: nameToBytes(target) }, attrs))
}
