// Hashing a stream in the thread pool, which Node's own interface cannot do.
import { createHash } from 'node:crypto'
import { promisify } from 'node:util'
import koffi from 'koffi'
import { OFF_THREAD_BYTES } from '../ipld/scheduling.js'

/** More than `SHA256_CTX` takes. */
const CONTEXT_BYTES = 256
const DIGEST_BYTES = 32

export interface StreamHash {
  /** Resolves when the chunks before this one are done. This one must not change until the next call resolves. */
  update(chunk: Uint8Array): Promise<void>
  /** As hex. */
  digest(): Promise<string>
}

/** The functions of the OpenSSL in Node itself, unless this build hides them. */
function findOpenSsl() {
  try {
    const node = koffi.load(null)
    const update = node.func('int SHA256_Update(void *context, const void *bytes, size_t length)')
    const updateLater = promisify(update.async) as (...args: unknown[]) => Promise<number>
    const finish = node.func('int SHA256_Final(void *digest, void *context)')
    return { start: node.func('int SHA256_Init(void *context)'), update, updateLater, finish }
  } catch {
    return undefined
  }
}

const openSsl = findOpenSsl()

export function streamHash(algorithm: string): StreamHash {
  if (algorithm !== 'sha256' || openSsl === undefined) {
    const hash = createHash(algorithm)
    return { update: async (chunk) => void hash.update(chunk), digest: async () => hash.digest('hex') }
  }
  const context = Buffer.allocUnsafeSlow(CONTEXT_BYTES)
  openSsl.start(context)
  let last: Promise<unknown> | undefined
  return {
    async update(chunk) {
      await last
      if (chunk.length < OFF_THREAD_BYTES) openSsl.update(context, chunk, chunk.length)
      // The callback keeps both buffers from being collected, should the stream be given up meanwhile.
      else last = openSsl.updateLater(context, chunk, chunk.length).then(() => void [context, chunk])
    },
    async digest() {
      await last
      const digest = Buffer.alloc(DIGEST_BYTES)
      openSsl.finish(digest, context)
      return digest.toString('hex')
    },
  }
}
