import type { Cid } from './cid.js'
import type { Loan } from './loan.js'

export const MAX_BLOCK_BYTES = 2 * 1024 * 1024
/** In a CAR, with the length before it. */
export const MAX_CID_BYTES = 256
export const MAX_SECTION_BYTES = MAX_BLOCK_BYTES + MAX_CID_BYTES

/** Blocks by CID. The repo implements it; the remotes wrap the repo in the same shape. */
export interface BlockStore {
  /**
   * The block's bytes, which the caller must not change. A block that cannot be had is never ENOENT, which would say
   * that the file does not exist: it is ETIMEDOUT after a wait, and otherwise EIO.
   */
  get(cid: Cid, signal?: AbortSignal): Promise<Buffer>

  /** A short cut: the block if it is small, sound and on this machine. Otherwise undefined, and `get` has the answer. */
  getNow?(cid: Cid): Buffer | undefined

  /** The same short cut for a small range within a large block, which must be `size` bytes long. */
  getRangeNow?(cid: Cid, size: number, from: number, to: number): Buffer | undefined

  /** The same for a range of any length, read into borrowed memory. It never rejects. */
  getRange?(cid: Cid, size: number, from: number, to: number, loan: Loan): Promise<Buffer | undefined>

  /** Whether the repo was made in format 1, and the block, if one is given, was stored here and not fetched. */
  mayBeFormat1?(cid?: Cid): boolean

  /** Whether the block was stored here and not fetched. What it leads to then should be here too. */
  isOwn?(cid: Cid): boolean

  /** The block's length if it is on this machine. Reads no block and contacts nobody. */
  localSize(cid: Cid): number | undefined

  /**
   * Stores bytes that the caller has hashed or verified. The store takes the buffer over. The block can be read at
   * once in this process; it is durable, and seen by other processes, after the repo's next `sync`.
   */
  put(cid: Cid, bytes: Buffer): Promise<void>

  /**
   * A hint that the blocks below `cid` will be wanted: those of one file or directory (`entity`), or the whole tree
   * (`all`). It never rejects, and `get` works without it.
   */
  fetchAhead?(cid: Cid, scope: 'entity' | 'all', signal?: AbortSignal): Promise<void>
}
