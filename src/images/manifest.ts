// From an index or a manifest to the one image that is wanted.

import type { Chunks } from '../archive/byte-reader.js'
import { CidfsError } from '../errors.js'
import { type Expected, readDocument } from './digest.js'
import {
  CONFIG_TYPES,
  Config,
  type Descriptor,
  IndexOrManifest,
  MANIFEST_TYPES,
  type Platform,
  parseDocument,
} from './documents.js'
import { hostPlatform, pickPlatform } from './platform.js'

/** How many documents may be read in search of one image. */
const MAX_DOCUMENTS = 256

export interface Layer extends Expected {
  /** For messages. */
  readonly name: string
  /** Unverified. */
  read(): Chunks
}

export interface Image {
  /** The manifest's. An archive from `docker save` may have none. */
  readonly digest: string | undefined
  readonly config: Config
  /** From the lowest up. */
  readonly layers: readonly Layer[]
}

/** Where an image's documents and layers are, by digest. What comes back is unverified. */
export interface BlobSource {
  manifest(descriptor: Descriptor): Chunks
  blob(descriptor: Descriptor): Chunks
}

interface Offer {
  readonly platform: Platform
  readonly descriptor: Descriptor
  /** If it had to be read to learn its platform. */
  readonly image?: Image
}

export const isManifest = ({ mediaType }: Descriptor): boolean => !mediaType || MANIFEST_TYPES.includes(mediaType)

/** With no platform asked for, a lone image is taken whatever it is for, and among several the host's. */
export async function resolveImage(
  source: BlobSource,
  roots: readonly Descriptor[],
  wanted: Platform | undefined,
): Promise<Image> {
  let documents = 0
  const load = async (descriptor: Descriptor): Promise<Image | Descriptor[]> => {
    if (++documents > MAX_DOCUMENTS) throw new CidfsError('EFBIG', `it has over ${MAX_DOCUMENTS} nested manifests`)
    return loadManifest(source, descriptor)
  }
  const offersIn = async (descriptors: readonly Descriptor[]): Promise<Offer[]> => {
    const offers: Offer[][] = []
    for (const descriptor of descriptors.filter(isManifest)) {
      if (descriptor.platform) offers.push([{ platform: descriptor.platform, descriptor }])
      else offers.push(await offersOf(descriptor))
    }
    return offers.flat()
  }
  const offersOf = async (descriptor: Descriptor): Promise<Offer[]> => {
    const loaded = await load(descriptor)
    return Array.isArray(loaded) ? offersIn(loaded) : [{ platform: loaded.config, descriptor, image: loaded }]
  }

  for (let offers = await offersIn(roots); ; ) {
    const runnable = offers.filter(({ platform }) => platform.os !== 'unknown')
    const lone = wanted === undefined && runnable.length === 1 ? runnable[0] : undefined
    const { descriptor, image } = lone ?? pickPlatform(offers, wanted ?? hostPlatform())
    const loaded = image ?? (await load(descriptor))
    if (!Array.isArray(loaded)) return loaded
    offers = await offersIn(loaded)
  }
}

async function loadManifest(source: BlobSource, descriptor: Descriptor): Promise<Image | Descriptor[]> {
  const what = `the manifest ${descriptor.digest}`
  const bytes = await readDocument(source.manifest(descriptor), what, descriptor)
  const { schemaVersion, manifests, config, layers } = parseDocument(IndexOrManifest, bytes, what)
  if (schemaVersion === 1) throw new CidfsError('ENOTSUP', `${what} has Docker's schema 1; convert it with skopeo copy`)
  // One that is both could be two different images to two tools.
  if (Boolean(manifests) === Boolean(config)) throw new CidfsError('EIO', `${what} is neither an image nor an index`)
  if (config === undefined) return manifests ?? []
  if (config.mediaType && !CONFIG_TYPES.includes(config.mediaType)) {
    throw new CidfsError('ENOTSUP', `it is not a container image: its config is ${config.mediaType.slice(0, 200)}`)
  }
  return {
    digest: descriptor.digest,
    config: await readConfig(source.blob(config), config),
    layers: layers.map((layer) => ({ ...layer, name: layer.digest, read: () => source.blob(layer) })),
  }
}

export async function readConfig(chunks: Chunks, expected: Expected): Promise<Config> {
  const what = expected.digest === undefined ? 'the config' : `the config ${expected.digest}`
  return parseDocument(Config, await readDocument(chunks, what, expected), what)
}
