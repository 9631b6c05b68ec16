// A stored image is a directory with no attributes. A committed one also links to the image that it was made from, so
// that its CID alone says what its layers are.
import type { Profile } from '../../config/settings.js'
import { CidfsError } from '../../errors.js'
import type { Cid } from '../../ipld/cid.js'
import type { Ref } from '../../ipld/dag-pb.js'
import { NO_ATTRS } from '../../unixfs/attrs.js'
import type { Dag } from '../../unixfs/dag.js'
import { findEntry } from '../../unixfs/directory.js'
import { putDirectory } from '../../unixfs/directory-writer.js'
import { streamRange } from '../../unixfs/file-reader.js'
import { writeContent } from '../../unixfs/file-writer.js'
import { isDirectory, loadNode } from '../../unixfs/node.js'
import { readDocument } from '../digest.js'
import type { Config } from '../documents.js'
import { decodeConfig, encodeConfig, type StoredConfig } from './config.js'

const ENTRIES = { config: 'config.json', rootfs: 'rootfs', parent: 'parent' }

export interface StoredImage {
  /** Undefined for a plain directory that is taken as a root filesystem. */
  readonly cid: Cid | undefined
  readonly config: StoredConfig
  readonly rootfs: Ref
  readonly parent: Cid | undefined
}

export async function putImage(
  { dag, profile }: { dag: Dag; profile: Profile },
  image: { config: Config; rootfs: Cid; parent?: Cid | undefined },
): Promise<Cid> {
  const entries = new Map<string, Ref | undefined>([
    [ENTRIES.config, await writeContent(dag, profile, [encodeConfig(image.config)])],
    [ENTRIES.rootfs, await loadNode(dag, image.rootfs)],
    [ENTRIES.parent, image.parent && (await loadNode(dag, image.parent))],
  ])
  return (await putDirectory(dag, profile, undefined, entries, NO_ATTRS)).cid
}

/** Any other directory is taken as a root filesystem with an empty config. */
export async function loadImage(dag: Dag, cid: Cid, onRootfs?: (rootfs: Cid) => void): Promise<StoredImage> {
  const top = await loadNode(dag, cid)
  if (!isDirectory(top)) throw new CidfsError('ENOTDIR', 'it is not a directory; `cidfs image import` reads archives')
  const [config, rootfs, parent] = await Promise.all(Object.values(ENTRIES).map((name) => findEntry(dag, top, name)))
  if (config === undefined || rootfs === undefined) {
    onRootfs?.(cid)
    return { cid: undefined, config: {}, rootfs: { cid, tsize: top.tsize }, parent: undefined }
  }
  onRootfs?.(rootfs.cid)
  const file = await loadNode(dag, config.cid)
  if (file.type !== 'file') throw new CidfsError('EINVAL', 'its config.json is not a file')
  const bytes = await readDocument(streamRange(dag, file.content), 'its config.json', { size: file.content.size })
  return { cid, config: decodeConfig(bytes), rootfs, parent: parent?.cid }
}
