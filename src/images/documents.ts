// The JSON documents of an image, as far as they are used. Docker's and OCI's have the same fields.
import * as v from 'valibot'
import { CidfsError } from '../errors.js'
import { DIGEST } from './digest.js'

const Digest = v.pipe(v.string(), v.regex(DIGEST, 'not a SHA-256 or SHA-512 digest'))
const text = v.nullish(v.string())
/** Go writes an empty list as null. */
const list = <T extends v.GenericSchema>(item: T) => v.nullish(v.array(item), [])

const Platform = v.object({ os: text, architecture: text, variant: text })

const Descriptor = v.object({
  mediaType: text,
  digest: Digest,
  size: v.optional(v.pipe(v.number(), v.safeInteger(), v.minValue(0))),
  platform: v.nullish(Platform),
  annotations: v.nullish(v.record(v.string(), v.unknown())),
})

/** An index or a manifest. Which, its fields say: the media type is optional in both. */
export const IndexOrManifest = v.object({
  schemaVersion: v.optional(v.number()),
  manifests: v.nullish(v.array(Descriptor)),
  config: v.optional(Descriptor),
  layers: list(Descriptor),
})

export const Config = v.looseObject({
  ...Platform.entries,
  rootfs: v.optional(v.looseObject({ diff_ids: v.nullish(v.array(Digest)) })),
})

/** The `manifest.json` of `docker save`. */
export const SavedImages = v.array(
  v.object({ Config: v.string(), RepoTags: list(v.string()), Layers: list(v.string()) }),
)

export type Platform = v.InferOutput<typeof Platform>
export type Descriptor = v.InferOutput<typeof Descriptor>
export type Config = v.InferOutput<typeof Config>

export const MANIFEST_TYPES: readonly string[] = [
  'application/vnd.oci.image.index.v1+json',
  'application/vnd.oci.image.manifest.v1+json',
  'application/vnd.docker.distribution.manifest.list.v2+json',
  'application/vnd.docker.distribution.manifest.v2+json',
]

export const CONFIG_TYPES: readonly string[] = [
  'application/vnd.oci.image.config.v1+json',
  'application/vnd.docker.container.image.v1+json',
  'application/octet-stream',
]

export function parseDocument<T extends v.GenericSchema>(schema: T, bytes: Buffer, what: string): v.InferOutput<T> {
  let json: unknown
  try {
    // The decoder drops a byte order mark.
    json = JSON.parse(new TextDecoder().decode(bytes))
  } catch {
    throw new CidfsError('EIO', `${what} is not JSON`)
  }
  const result = v.safeParse(schema, json, {
    abortEarly: true,
    message: ({ expected }) => `not ${expected ?? 'valid'}`,
  })
  if (result.success) return result.output
  const [issue] = result.issues
  const fault = issue.input === undefined ? 'missing' : issue.message
  throw new CidfsError('EIO', `${what} is malformed: ${v.getDotPath(issue) ?? 'it'} is ${fault}`)
}
