// Images on the local disk: OCI layouts, and what `docker save` writes.
import { CidfsError } from '../errors.js'
import { readDocument } from './digest.js'
import { type Descriptor, IndexOrManifest, type Platform, parseDocument, SavedImages } from './documents.js'
import { type Files, notAnImage, openFiles } from './files.js'
import { type Image, isManifest, readConfig, resolveImage } from './manifest.js'
import { listed, notAmong, pickPlatform } from './platform.js'
import { type LocalSource, tryParseReference } from './reference.js'

export const OCI_INDEX = 'index.json'
export const DOCKER_MANIFEST = 'manifest.json'
export const TAG_ANNOTATION = 'org.opencontainers.image.ref.name'
export const FULL_NAME_ANNOTATION = 'io.containerd.image.name'

export interface LocalImage extends Image {
  /** What the source calls it: a tag, or a full name. */
  readonly tag: string | undefined
}

export async function openLocalImage(
  { format, path, selector }: LocalSource,
  platform?: Platform,
): Promise<LocalImage> {
  const files = await openFiles(path)
  const isOci = files.sizeOf(OCI_INDEX) !== undefined
  const isDocker = files.sizeOf(DOCKER_MANIFEST) !== undefined
  if (!isOci && !isDocker) throw notAnImage()
  // Newer Dockers write both. Their index can name platforms that were not saved, and only it can choose among them.
  const prefersOci = format === 'oci' || (format === undefined && platform !== undefined)
  return (isOci && (prefersOci || !isDocker) ? openLayout : openSaved)(files, selector, platform)
}

async function openLayout(
  files: Files,
  selector: string | undefined,
  platform: Platform | undefined,
): Promise<LocalImage> {
  const { manifests } = parseDocument(IndexOrManifest, await readDocument(files.read(OCI_INDEX), OCI_INDEX), OCI_INDEX)
  const tagsOf = ({ annotations }: Descriptor): string[] =>
    [TAG_ANNOTATION, FULL_NAME_ANNOTATION].map((key) => annotations?.[key]).filter((name) => typeof name === 'string')
  const chosen = select((manifests ?? []).filter(isManifest), tagsOf, selector, (item) => Boolean(item.platform))
  const blob = ({ digest }: Descriptor): ReturnType<Files['read']> => files.read(`blobs/${digest.replace(':', '/')}`)
  const tag = tagsOf(chosen[0] as Descriptor).at(-1)
  return { ...(await resolveImage({ manifest: blob, blob }, chosen, platform)), tag }
}

async function openSaved(
  files: Files,
  selector: string | undefined,
  platform: Platform | undefined,
): Promise<LocalImage> {
  const list = await readDocument(files.read(DOCKER_MANIFEST), DOCKER_MANIFEST)
  const images = parseDocument(SavedImages, list, DOCKER_MANIFEST)
  const saved = select(
    images,
    ({ RepoTags }) => RepoTags,
    selector,
    () => false,
  )[0] as (typeof images)[number]
  // The config is named for its digest, and holds those of the layers.
  const hex = /(?:^|[/:])([0-9a-f]{64})(?:\.json)?$/.exec(saved.Config)?.[1]
  const config = await readConfig(files.read(saved.Config), { digest: hex && `sha256:${hex}` })
  if (!config.rootfs?.diff_ids && saved.Layers.length > 0) throw new CidfsError('EIO', 'its config lists no layers')
  if (platform !== undefined) pickPlatform([{ platform: config }], platform)
  const layers = saved.Layers.map((name) => ({ name, size: files.sizeOf(name), read: () => files.read(name) }))
  const tag = saved.RepoTags.find((name) => selector !== undefined && fits(name, selector)) ?? saved.RepoTags[0]
  return { digest: undefined, config, layers, tag }
}

/** `name:tag`, `docker.io/library/name:tag` and `tag` all fit a full name. */
function fits(tag: string, selector: string): boolean {
  if (!/[:/]/.test(tag)) return false
  const [full, wanted] = [tryParseReference(tag), tryParseReference(selector)]
  return full !== undefined && (full.tag === selector || JSON.stringify(full) === JSON.stringify(wanted))
}

/** The items that a selector means: at least one, and several only if they are one image's platforms. */
function select<T>(
  items: readonly T[],
  tagsOf: (item: T) => readonly string[],
  selector: string | undefined,
  hasPlatform: (item: T) => boolean,
): readonly T[] {
  if (items.length === 0) throw new CidfsError('ENOENT', 'it holds no image')
  const tags = items.flatMap(tagsOf)
  const tagged = (wanted: string): T[] => {
    const exact = items.filter((item) => tagsOf(item).includes(wanted))
    return exact.length > 0 ? exact : items.filter((item) => tagsOf(item).some((tag) => fits(tag, wanted)))
  }
  const isOneImage = (some: readonly T[]): boolean =>
    some.length === 1 || (some.every(hasPlatform) && new Set(some.map((item) => tagsOf(item).join())).size === 1)

  let chosen = items
  if (selector === undefined) chosen = isOneImage(items) ? items : tagged('latest')
  else {
    const position = /^@(\d+)$/.exec(selector)?.[1]
    chosen = position === undefined ? tagged(selector) : items.slice(Number(position), Number(position) + 1)
    if (chosen.length === 0) throw notAmong(`tag ${JSON.stringify(selector)}`, 'tags', tags)
  }
  if (isOneImage(chosen)) return chosen
  const how = `choose one by adding :TAG, or :@0 to :@${items.length - 1}`
  throw new CidfsError('EINVAL', `it holds several images, so ${how}; ${listed('tags', tags)}`)
}
