import { CidfsError } from '../errors.js'
import type { Inode } from './virtual.js'

export const ROOT_ID = 1

/** The kernel forgets inodes only when the machine runs short of memory, so past this many it is asked to. */
const MAX_INODES = 75_000
const SHED_BATCH = 2000

interface Row {
  readonly id: number
  readonly inode: Inode
  lookups: number
}

/** The inodes that the driver knows by id. An id is never used twice, and the table holds each inode once. */
export class InodeTable {
  /** Told of ids that have not been handed out lately, and that it would be good to forget. */
  onCrowded: ((ids: number[]) => void) | undefined
  readonly #byId = new Map<number, Row>()
  /** In the order in which they are to be shed. */
  readonly #byInode = new Map<Inode, Row>()
  #lastId = ROOT_ID - 1
  #addedSinceShed = 0

  constructor(root: Inode) {
    this.remember(root)
  }

  get(id: number): Inode {
    const row = this.#byId.get(id)
    if (row === undefined) throw new CidfsError('ESTALE', `inode ${id} is not known`)
    return row.inode
  }

  idOf(inode: Inode): number | undefined {
    return this.#byInode.get(inode)?.id
  }

  /** Counts one lookup, and takes over the caller's hold. */
  remember(inode: Inode): number {
    let row = this.#byInode.get(inode)
    if (row !== undefined) inode.release()
    else {
      if (++this.#addedSinceShed >= SHED_BATCH && this.#byId.size > MAX_INODES) this.#shed()
      row = { id: ++this.#lastId, inode, lookups: 0 }
      this.#byId.set(row.id, row)
      this.#byInode.set(inode, row)
    }
    row.lookups++
    return row.id
  }

  forget(id: number, lookups: number): void {
    const row = this.#byId.get(id)
    if (row === undefined || id === ROOT_ID) return
    row.lookups -= lookups
    if (row.lookups > 0) return
    this.#byId.delete(id)
    this.#byInode.delete(row.inode)
    row.inode.release()
  }

  #shed(): void {
    this.#addedSinceShed = 0
    const oldest: Row[] = []
    // More than are added, since some are in use and stay.
    for (const row of this.#byInode.values()) if (oldest.push(row) >= SHED_BATCH * 1.5) break
    for (const row of oldest) {
      this.#byInode.delete(row.inode)
      this.#byInode.set(row.inode, row)
    }
    this.onCrowded?.(oldest.map(({ id }) => id).filter((id) => id !== ROOT_ID))
  }
}
