import { CidfsError } from '../errors.js'
import { type Cid, formatCid, fromCID } from '../ipld/cid.js'
import { verifyBlock } from '../ipld/hash.js'
import { MAX_BLOCK_BYTES } from '../ipld/store.js'
import type { Session } from '../session/session.js'

/** A CID object of any version of `multiformats`. */
interface CidObject {
  readonly bytes: Uint8Array
}

interface AbortOptions {
  readonly signal?: AbortSignal | undefined
}

type Bytes = Uint8Array | Iterable<Uint8Array> | AsyncIterable<Uint8Array>

/** The `get`, `has` and `put` of `interface-blockstore`. */
export interface Blockstore {
  /** Yields the block's bytes, fetching it if need be. A block that cannot be had is EIO or ETIMEDOUT. */
  get(cid: CidObject, options?: AbortOptions): AsyncGenerator<Uint8Array>
  /** Whether the block is on this machine now. Contacts nobody. */
  has(cid: CidObject, options?: AbortOptions): Promise<boolean>
  /**
   * Checks the bytes against the CID and stores them. They are kept until the repo is closed. After that, collection
   * removes them unless they are part of a tree that is kept.
   */
  put<C extends CidObject>(cid: C, bytes: Bytes, options?: AbortOptions): Promise<C>
}

/** `session` throws once the repo is closed. Await `release` before closing the session. */
export function openBlockstore(session: () => Session): { blockstore: Blockstore; release(): Promise<void> } {
  let lease: Promise<() => Promise<void>> | undefined

  const blockstore: Blockstore = {
    async *get(cid, { signal } = {}) {
      signal?.throwIfAborted()
      // The store's buffer may be one that is still to be written, and the caller is free to change what it gets.
      yield new Uint8Array(await session().dag.store.get(cidOf(cid), signal))
    },

    async has(cid, { signal } = {}) {
      signal?.throwIfAborted()
      return session().repo.blocks.localSize(cidOf(cid)) !== undefined
    },

    async put(given, bytes, { signal } = {}) {
      const cid = cidOf(given)
      const block = await copyOf(cid, bytes, signal)
      await verifyBlock(cid, block)
      lease ??= takeLease(session()).catch((error) => {
        lease = undefined
        throw error
      })
      await lease
      signal?.throwIfAborted()
      await session().repo.blocks.put(cid, block)
      return given
    },
  }

  async function release(): Promise<void> {
    const end = await lease?.catch(() => undefined)
    await end?.()
  }
  return { blockstore, release }
}

/** Resolves with the function that ends it. */
function takeLease({ repo }: Session): Promise<() => Promise<void>> {
  return new Promise((taken, fail) => {
    const ended: Promise<void> = repo.blocks.withLease(
      () =>
        new Promise<void>((end) =>
          taken(() => {
            end()
            return ended
          }),
        ),
    )
    ended.catch(fail)
  })
}

function cidOf(cid: CidObject): Cid {
  if (cid?.bytes instanceof Uint8Array) return fromCID(cid)
  throw new CidfsError('EINVAL', 'the blockstore takes a CID object; make one from text with CID.parse')
}

/** Stops reading at the limit. */
async function copyOf(cid: Cid, bytes: Bytes, signal: AbortSignal | undefined): Promise<Buffer> {
  const pieces: Buffer[] = []
  let length = 0
  const take = (piece: Uint8Array): void => {
    signal?.throwIfAborted()
    if (!(piece instanceof Uint8Array)) throw new CidfsError('EINVAL', 'a block is given as Uint8Arrays')
    length += piece.length
    if (length > MAX_BLOCK_BYTES) throw new CidfsError('EFBIG', `block ${formatCid(cid)} is over the limit of 2 MiB`)
    pieces.push(Buffer.from(piece))
  }
  if (bytes instanceof Uint8Array) take(bytes)
  else for await (const piece of bytes) take(piece)
  return pieces.length === 1 ? (pieces[0] as Buffer) : Buffer.concat(pieces)
}
