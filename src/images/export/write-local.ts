// An image as an OCI layout, in a directory or an archive. With one more file, it is what `docker save` writes.
import { existsSync, mkdirSync, readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import * as v from 'valibot'
import { localFailure } from '../../archive/local/failure.js'
import { readInput, writeWholeFile } from '../../archive/local/streams.js'
import { writeTarOfFiles } from '../../archive/tar/write.js'
import { CidfsError } from '../../errors.js'
import { nameFromText } from '../../unixfs/name.js'
import { parseDocument } from '../documents.js'
import { DOCKER_MANIFEST, FULL_NAME_ANNOTATION, OCI_INDEX, TAG_ANNOTATION } from '../local-image.js'
import type { LocalDestination } from './destination.js'
import { type Blob, descriptorOf, documentBlob, type PackedImage } from './pack-image.js'

const LAYOUT_FILE = 'oci-layout'

const Index = v.looseObject({
  manifests: v.nullish(v.array(v.looseObject({ annotations: v.nullish(v.record(v.string(), v.unknown())) })), []),
})
type Index = v.InferOutput<typeof Index>

const EMPTY_INDEX: Index = { schemaVersion: 2, mediaType: 'application/vnd.oci.image.index.v1+json', manifests: [] }

const pathOf = ({ digest }: Blob): string => `blobs/${digest.replace(':', '/')}`
const json = (value: unknown): Blob => documentBlob('application/json', value)

/** By name, with the index last, so that it never names what is not yet there. */
function filesOf(image: PackedImage, { format, tag, fullName }: LocalDestination, index: Index): Map<string, Blob> {
  const { manifest, config, layers } = image
  const files = new Map([[LAYOUT_FILE, json({ imageLayoutVersion: '1.0.0' })]])
  for (const blob of [...layers, config, manifest]) files.set(pathOf(blob), blob)
  if (format === 'docker-archive') {
    const RepoTags = fullName === undefined ? [] : [fullName]
    files.set(DOCKER_MANIFEST, json([{ Config: pathOf(config), RepoTags, Layers: layers.map(pathOf) }]))
  }
  const others = index.manifests.filter(({ annotations }) => annotations?.[TAG_ANNOTATION] !== tag)
  const ours = { ...descriptorOf(manifest), annotations: { [FULL_NAME_ANNOTATION]: fullName, [TAG_ANNOTATION]: tag } }
  return files.set(OCI_INDEX, json({ ...index, manifests: [...others, ours] }))
}

/** The index of the layout that is at a path, or an empty one. Throws if something else is there. */
export function readLayout(directory: string): Index {
  const path = join(directory, OCI_INDEX)
  try {
    const names = existsSync(directory) ? readdirSync(directory) : []
    if (names.length > 0 && !names.includes(LAYOUT_FILE))
      throw new CidfsError('EEXIST', 'it is neither empty nor an OCI layout')
    return names.includes(OCI_INDEX) ? parseDocument(Index, readFileSync(path), OCI_INDEX) : EMPTY_INDEX
  } catch (error) {
    throw localFailure('write to', nameFromText(directory), error)
  }
}

/** A layout keeps its other images. An archive is replaced, once the new one is whole. */
export async function writeLocalImage(image: PackedImage, destination: LocalDestination): Promise<void> {
  const { format, path } = destination
  if (format !== 'oci') return writeWholeFile(path, writeTarOfFiles(filesOf(image, destination, EMPTY_INDEX)))
  for (const [name, blob] of filesOf(image, destination, readLayout(path))) {
    try {
      mkdirSync(dirname(join(path, name)), { recursive: true })
    } catch (error) {
      throw localFailure('write to', nameFromText(path), error)
    }
    await writeWholeFile(join(path, name), readInput(blob.read()))
  }
}
