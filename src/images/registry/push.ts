// Pushing to a registry, as the OCI distribution specification says.
import type { Progress } from '../../archive/entry.js'
import { readInput } from '../../archive/local/streams.js'
import { CidfsError } from '../../errors.js'
import type { Blob, PackedImage } from '../export/pack-image.js'
import type { Registry } from './registry.js'
import type { Request } from './transport.js'

const ATTEMPTS = 3
/** What a registry says of an upload that it has lost, or of which a retry sent a part twice. */
const SPOILED_STATUSES = [400, 404, 416]

const carrying = (blob: Blob, type: string, progress?: Progress): Pick<Request, 'method' | 'headers' | 'body'> => ({
  method: 'PUT',
  headers: { 'content-type': type, 'content-length': String(blob.size) },
  body: () => readInput(blob.read(), progress),
})

/** Sends the blobs that the registry lacks, then the manifest. Returns how many blobs that were. */
export async function pushImage(
  registry: Registry,
  { manifest, config, layers }: PackedImage,
  tag: string,
  onStart?: (totalBytes: number) => Progress,
): Promise<number> {
  const blobs = [...new Map([...layers, config].map((blob) => [blob.digest, blob])).values()]
  const lacking: Blob[] = []
  for (const blob of blobs) if (!(await has(registry, blob))) lacking.push(blob)
  const progress = onStart?.(lacking.reduce((sum, { size }) => sum + size, 0))
  for (const blob of lacking) await upload(registry, blob, progress)
  const reply = await registry.request(`manifests/${tag}`, carrying(manifest, manifest.mediaType))
  await registry.expectSuccess(reply, 'the manifest', 'take')
  reply.message.destroy()
  return lacking.length
}

async function has(registry: Registry, { digest }: Blob): Promise<boolean> {
  const reply = await registry.request(`blobs/${digest}`, { method: 'HEAD' })
  reply.message.destroy()
  // After any other answer, the upload will bring the registry's reason.
  return reply.status === 200
}

async function upload(registry: Registry, blob: Blob, progress: Progress | undefined): Promise<void> {
  const what = `the blob ${blob.digest}`
  for (let attempt = 1; ; attempt++) {
    const opened = await registry.request('blobs/uploads/', { method: 'POST', body: Buffer.alloc(0) })
    await registry.expectSuccess(opened, what, 'take')
    opened.message.destroy()
    const { location } = opened.message.headers
    if (typeof location !== 'string' || !URL.canParse(location, opened.url.href)) {
      throw new CidfsError('EIO', `${opened.url.host} names no place for ${what}`)
    }
    const url = new URL(location, opened.url)
    // The rest of the query may be signed, and must keep its spelling.
    url.search += `${url.search ? '&' : ''}digest=${encodeURIComponent(blob.digest)}`
    const reply = await registry.request(url.href, carrying(blob, 'application/octet-stream', progress))
    const mayRetry = SPOILED_STATUSES.includes(reply.status) && attempt < ATTEMPTS
    if (!mayRetry) await registry.expectSuccess(reply, what, 'take')
    reply.message.destroy()
    if (!mayRetry) return
  }
}
