import type { Progress } from '../archive/entry.js'
import { during } from '../errors.js'
import type { Config } from '../images/documents.js'
import { openLocalImage } from '../images/local-image.js'
import type { Image } from '../images/manifest.js'
import { parsePlatform } from '../images/platform.js'
import { parseSource } from '../images/reference.js'
import { type UnpackedImage, unpackImage } from '../images/unpack-image.js'
import type { Session } from '../session/session.js'
import { importTree } from './import-tree.js'
import { type ArchiveOptions, unpackOptions } from './tar.js'

export interface ImageImportOptions extends ArchiveOptions {
  /** `OS/ARCH[/VARIANT]`. By default a lone image is taken whatever it is for, and among several this machine's. */
  readonly platform?: string | undefined
  /** Reach a registry on another machine without TLS. */
  readonly plainHttp?: boolean | undefined
  /** The directory of Docker's `config.json`. By default $DOCKER_CONFIG, or else ~/.docker. */
  readonly dockerConfig?: string | undefined
  /** Called once with the size of all layers as they are stored. What it returns is told of each step's bytes. */
  readonly onStart?: ((totalBytes: number) => Progress) | undefined
}

export interface ImportedImage extends UnpackedImage {
  /** The manifest's. An archive from `docker save` may have none. */
  readonly digest: string | undefined
  readonly config: Config
}

/** Stores and pins an image's root filesystem. `source` is a path, or one of skopeo's spellings. */
export async function importImage(
  session: Session,
  source: string,
  options: ImageImportOptions = {},
): Promise<ImportedImage> {
  let imported!: ImportedImage
  await importTree(session, options, async () => {
    imported = await withImage(session, source, options, async (image) => {
      const progress = options.onStart?.(image.layers.reduce((sum, { size = 0 }) => sum + size, 0))
      const unpacked = await unpackImage(unpackOptions(session, options), image, progress)
      return { ...unpacked, digest: image.digest, config: image.config }
    }).catch((error) => {
      throw during(`cannot import ${JSON.stringify(source)}`, error)
    })
    return imported.cid
  })
  return imported
}

async function withImage<T>(
  { settings, log }: Session,
  text: string,
  { platform, plainHttp, dockerConfig }: ImageImportOptions,
  use: (image: Image) => Promise<T>,
): Promise<T> {
  const source = parseSource(text)
  const wanted = platform === undefined ? undefined : parsePlatform(platform)
  if ('path' in source) return use(await openLocalImage(source, wanted))
  const { Registry } = await import('../images/registry/registry.js')
  const { offline, timeoutMs } = settings.network
  const registry = new Registry(source, { offline, timeoutMs, log, plainHttp, dockerConfig })
  try {
    return await use(await registry.open(wanted))
  } finally {
    registry.close()
  }
}
