import { createHash } from 'node:crypto'
import type { Chunks } from '../archive/byte-reader.js'
import { CidfsError } from '../errors.js'
import { streamHash } from './stream-hash.js'

/** Checked before a digest becomes part of a path or a URL. */
export const DIGEST = /^(?:sha256:[0-9a-f]{64}|sha512:[0-9a-f]{128})$/
/** Of a manifest, an index or a config. Registries take manifests of 4 MiB. */
const MAX_DOCUMENT_BYTES = 16 * 1024 * 1024

export interface Expected {
  readonly digest?: string | undefined
  readonly size?: number | undefined
  /** Called in place of failing, with the digest that was found. */
  readonly onMismatch?: (actual: string) => void
}

const algorithmOf = (digest: string): string => digest.slice(0, digest.indexOf(':'))

export const digestOf = (bytes: Buffer, like = 'sha256:'): string =>
  `${algorithmOf(like)}:${createHash(algorithmOf(like)).update(bytes).digest('hex')}`

/** Passes a stream through, and fails at its end, or as soon as it is too long, unless it is what was expected. */
export async function* verified(chunks: Chunks, expected: Expected, what = 'it'): AsyncGenerator<Uint8Array> {
  const { digest, size, onMismatch } = expected
  const hash = digest === undefined ? undefined : streamHash(algorithmOf(digest))
  let length = 0
  for await (const chunk of chunks) {
    length += chunk.length
    if (length > (size ?? Infinity)) throw new CidfsError('EIO', `${what} is longer than its stated ${size} bytes`)
    await hash?.update(chunk)
    yield chunk
  }
  if (length < (size ?? 0)) throw new CidfsError('EIO', `${what} is cut off after ${length} of ${size} bytes`)
  const actual = digest && `${algorithmOf(digest)}:${await hash?.digest()}`
  if (actual === digest) return
  if (onMismatch !== undefined) onMismatch(actual as string)
  else throw new CidfsError('EIO', `${what} does not match its digest, and hashes to ${actual}`)
}

/** A whole document, verified. */
export async function readDocument(chunks: Chunks, what: string, expected: Expected = {}): Promise<Buffer> {
  const tooLarge = (): CidfsError => new CidfsError('EFBIG', `${what} is over the limit of 16 MiB`)
  if ((expected.size ?? 0) > MAX_DOCUMENT_BYTES) throw tooLarge()
  const parts: Uint8Array[] = []
  let length = 0
  for await (const chunk of verified(chunks, expected, what)) {
    length += chunk.length
    if (length > MAX_DOCUMENT_BYTES) throw tooLarge()
    parts.push(chunk)
  }
  return Buffer.concat(parts)
}
