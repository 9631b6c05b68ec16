import { hash, subtle } from 'node:crypto'
import koffi, { type LibraryHandle } from 'koffi'
import { OFF_THREAD_BYTES } from './scheduling.js'

const DIGEST_BYTES = 32
/** koffi queues 256 calls at most, and others use it too. */
const MAX_DIRECT_CALLS = 64

/** The function of the OpenSSL in Node itself, unless this build hides it. WebCrypto copies its input, and wipes the copy. */
function findDirect(): ReturnType<LibraryHandle['func']> | undefined {
  try {
    return koffi.load(null).func('void *SHA256(const void *bytes, size_t length, void *digest)')
  } catch {
    return undefined
  }
}

const direct = findDirect()
/** The inputs of the calls under way, which must not be collected. */
const hashing = new Set<{ bytes: Buffer }>()

/** The digest, one character a byte. */
export const sha256Now = (bytes: Buffer): string => hash('sha256', bytes, 'binary')

/** The same, off the main thread if that pays. `bytes` must not change until the promise settles. */
export function sha256(bytes: Buffer): string | Promise<string> {
  if (bytes.length < OFF_THREAD_BYTES) return sha256Now(bytes)
  if (direct === undefined || hashing.size >= MAX_DIRECT_CALLS) {
    return subtle.digest('SHA-256', bytes).then((digest) => Buffer.from(digest).toString('latin1'))
  }
  return new Promise((resolve, reject) => {
    const call = { bytes, digest: Buffer.allocUnsafe(DIGEST_BYTES) }
    direct.async(bytes, bytes.length, call.digest, (error: unknown, result: unknown) => {
      hashing.delete(call)
      if (error || result === null) reject(error ?? new Error('OpenSSL failed to hash a block'))
      else resolve(call.digest.toString('latin1'))
    })
    hashing.add(call)
  })
}
