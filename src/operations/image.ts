import type { Progress } from '../archive/entry.js'
import { during } from '../errors.js'
import type { Config } from '../images/documents.js'
import { withSource } from '../images/open-source.js'
import { formatPlatform, parsePlatform } from '../images/platform.js'
import { putImage } from '../images/stored/image-tree.js'
import { recordLayers, reusableLayers } from '../images/stored/layer-history.js'
import { checkImageName, type ImageNote, listImages, nameImage, wouldOwnPin } from '../images/stored/names.js'
import { type UnpackedImage, unpackImage } from '../images/unpack-image.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import type { Session } from '../session/session.js'
import { loadNode } from '../unixfs/node.js'
import { importTree } from './import-tree.js'
import { type ArchiveOptions, unpackOptions } from './tar.js'

export interface ImageImportOptions extends ArchiveOptions {
  /** By default the source's reference. */
  readonly name?: string | undefined
  /** `OS/ARCH[/VARIANT]`. By default a lone image is taken whatever it is for, and among several this machine's. */
  readonly platform?: string | undefined
  /** Reach a registry on another machine without TLS. */
  readonly plainHttp?: boolean | undefined
  /** Take a layer whose content does not hash to its `diff_id`, with a warning. */
  readonly acceptWrongDiffId?: boolean | undefined
  /** The directory of Docker's `config.json`. By default the logins of Docker and of podman count. */
  readonly dockerConfig?: string | undefined
  /** Called once with the size of the layers to read, as they are stored. What it returns is told of each step's bytes. */
  readonly onStart?: ((totalBytes: number) => Progress) | undefined
}

export interface ImportedImage extends UnpackedImage {
  /** The manifest's. An archive from `docker save` may have none. */
  readonly digest: string | undefined
  readonly config: Config
  /** The CID of the stored image, as text. */
  readonly image: string
  readonly name: string
}

/** Stores and names an image, and pins its root filesystem. `source` is a path, a reference, or as skopeo spells it. */
export async function importImage(
  session: Session,
  source: string,
  options: ImageImportOptions = {},
): Promise<ImportedImage> {
  const { repo, settings, log } = session
  const { to, force, plainHttp, dockerConfig, maxSize, acceptWrongDiffId } = options
  if (options.name !== undefined) checkImageName(options.name)
  const unpacking = { ...unpackOptions(session, options), acceptWrongDiffId }

  const read = async (hold: (cid: Cid) => Promise<void>) => {
    const platform = options.platform === undefined ? undefined : parsePlatform(options.platform)
    const { offline, timeoutMs } = settings.network
    const reading = { platform, plainHttp, dockerConfig, maxSize, offline, timeoutMs, log, paths: repo.paths }
    return withSource(source, reading, async (image) => {
      const histories = image.isRemote ? listImages(repo).flatMap(({ note }) => note.imported ?? []) : []
      const applied = await reusableLayers(repo, histories, unpacking, image, hold)
      const progress = options.onStart?.(
        image.layers.slice(applied.length).reduce((sum, { size = 0 }) => sum + size, 0),
      )
      const unpacked = await unpackImage(unpacking, image, { progress, applied })
      const cid = await putImage(unpacking, { config: image.config, rootfs: unpacked.cid })
      const note: ImageNote = {
        rootfs: formatCid(unpacked.cid),
        platform: formatPlatform(image.config),
        size: (await loadNode(session.dag, unpacked.cid)).tsize,
        imported: { ...recordLayers(unpacking, applied), ownsPin: wouldOwnPin(repo, unpacked.cid) },
      }
      const { digest, config } = image
      const result = { ...unpacked, digest, config, image: formatCid(cid), name: options.name ?? image.name }
      return { result, cid, note, also: applied.map((layer) => layer.cid) }
    })
  }

  return repo.blocks.withLease(async (hold) => {
    let stored!: Awaited<ReturnType<typeof read>>
    await importTree(session, { to, force }, async () => {
      stored = await read(hold).catch((error) => {
        throw during(`cannot import ${JSON.stringify(source)}`, error)
      })
      return stored.result.cid
    })
    const { result, cid, note, also } = stored
    const old = await nameImage(repo, result.name, cid, note, also)
    if (old !== undefined && old.note.imported === undefined) {
      log.warn(`${old.name} named the commit /ipfs/${formatCid(old.cid)}, which the next gc may remove`)
    }
    return result
  })
}
