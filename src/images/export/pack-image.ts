// A stored image as the blobs of an OCI image. Nothing in them depends on who exports, or when.
import { createWriteStream } from 'node:fs'
import { pipeline } from 'node:stream/promises'
import type { Chunks } from '../../archive/byte-reader.js'
import { gzip } from '../../archive/compression/gzip.js'
import type { Progress } from '../../archive/entry.js'
import { batched, readFileChunks } from '../../archive/local/streams.js'
import { writeTar } from '../../archive/tar/write.js'
import type { Cid } from '../../ipld/cid.js'
import type { TreeOptions } from '../../mfs/tree.js'
import type { Dag } from '../../unixfs/dag.js'
import { digestOf } from '../digest.js'
import { hostPlatform } from '../platform.js'
import { type Step, type StoredConfig, sortKeys } from '../stored/config.js'
import { loadImage, type StoredImage } from '../stored/image-tree.js'
import { type StreamHash, streamHash } from '../stream-hash.js'
import type { Workspace } from '../workspace.js'
import { layerEntries } from './layer-entries.js'

const OCI = 'application/vnd.oci.image'
/** Docker takes 125. Older commits than these become part of the lowest layer. */
const MAX_LAYERS = 100

export interface Blob {
  readonly mediaType: string
  readonly digest: string
  readonly size: number
  /** From the start, each time. */
  read(): Chunks
}

export interface PackedImage {
  readonly manifest: Blob
  readonly config: Blob
  readonly layers: readonly Blob[]
}

export const descriptorOf = ({ mediaType, digest, size }: Blob): Omit<Blob, 'read'> => ({ mediaType, digest, size })

export function documentBlob(mediaType: string, value: unknown): Blob {
  const bytes = Buffer.from(JSON.stringify(value, sortKeys))
  return { mediaType, digest: digestOf(bytes), size: bytes.length, read: () => [bytes] }
}

/** The layers are files in the workspace. `optionsFor` gives the means to read a root filesystem. */
export async function packImage(
  dag: Dag,
  cid: Cid,
  optionsFor: (rootfs: Cid) => TreeOptions,
  workspace: Workspace,
  progress?: Progress,
): Promise<PackedImage> {
  const top = await loadImage(dag, cid)
  const roots = [top.rootfs.cid]
  for (let image: StoredImage = top; image.parent !== undefined && roots.length < MAX_LAYERS; ) {
    image = await loadImage(dag, image.parent)
    roots.unshift(image.rootfs.cid)
  }
  const layers: (Blob & { diffId: string })[] = []
  for (const [index, root] of roots.entries()) {
    const options = optionsFor(root)
    const tar = batched(writeTar(options.dag, layerEntries(options, roots[index - 1], root), '.'))
    layers.push(await packLayer(tar, workspace.path(`layer${index}`), progress))
  }
  const config = documentBlob(`${OCI}.config.v1+json`, {
    ...top.config,
    os: top.config.os ?? hostPlatform().os,
    architecture: top.config.architecture ?? hostPlatform().architecture,
    rootfs: { type: 'layers', diff_ids: layers.map(({ diffId }) => diffId) },
    history: historyOf(top.config, layers.length - 1),
  })
  const mediaType = `${OCI}.manifest.v1+json`
  const manifest = { schemaVersion: 2, mediaType, config: descriptorOf(config), layers: layers.map(descriptorOf) }
  return { manifest: documentBlob(mediaType, manifest), config, layers }
}

async function packLayer(
  tar: AsyncIterable<Buffer>,
  path: string,
  progress?: Progress,
): Promise<Blob & { diffId: string }> {
  const [plain, packed] = [streamHash('sha256'), streamHash('sha256')]
  let size = 0
  await pipeline(
    hashed(gzip(hashed(tar, plain, progress)), packed, (bytes) => {
      size += bytes
    }),
    createWriteStream(path),
  )
  const [diffId, digest] = [`sha256:${await plain.digest()}`, `sha256:${await packed.digest()}`]
  return { mediaType: `${OCI}.layer.v1.tar+gzip`, digest, size, diffId, read: () => readFileChunks(path) }
}

async function* hashed(chunks: AsyncIterable<Buffer>, hash: StreamHash, progress?: Progress): AsyncGenerator<Buffer> {
  for await (const chunk of chunks) {
    await hash.update(chunk)
    progress?.(chunk.length)
    yield chunk
  }
}

/** Tools want one step for each layer. The last step of the import stands for all that it flattened. */
function historyOf({ history }: StoredConfig, commits: number): Step[] {
  const steps = history ?? []
  const imported = steps.slice(0, Math.max(steps.length - commits, 0))
  const last = imported.findLastIndex((step) => !step.empty_layer)
  const committed = Array.from({ length: commits }, (_, index) => steps[imported.length + index] ?? {})
  return [
    ...imported.map((step, index) => (index === last ? step : { ...step, empty_layer: true })),
    ...(last < 0 ? [{ created_by: 'cidfs image import' }] : []),
    ...committed.map(({ empty_layer: _, ...step }) => step),
  ]
}
