import { CidfsError } from '../errors.js'
import { Node } from '../mfs/node.js'
import type { Name } from '../unixfs/name.js'
import type { Inode } from './virtual.js'

export const ROOT_ID = 1

/** The kernel forgets inodes only when the machine runs short of memory, so past this many it is asked to. */
const MAX_INODES = 75_000
/** Above every inode number. */
const FIRST_SPARE_ID = 2 ** 52

/** A name, and the id of the directory that it is in. */
export interface Location {
  readonly parent: number
  readonly name: Name
}

interface Row {
  readonly id: number
  readonly inode: Inode
  lookups: number
  /** For a child of a virtual directory, which does not know its own name. */
  location: Location | undefined
}

/**
 * The inodes that the driver knows by id, each of them once. An inode's id is its number, unless another in the table
 * has that, so a file handle still names its file after the kernel has forgotten it.
 */
export class InodeTable {
  /** Told of each inode that is added past the limit. */
  onCrowded: (() => void) | undefined
  /** Told of each id as it leaves, while `get` and `locate` still know it. */
  onForgotten: ((id: number) => void) | undefined
  readonly limit: number
  readonly #byId = new Map<number, Row>()
  /** In the order in which they are to be shed. */
  readonly #byInode = new Map<Inode, Row>()
  #nextSpareId = FIRST_SPARE_ID

  constructor(root: Inode, limit = MAX_INODES) {
    this.limit = limit
    this.#add(ROOT_ID, root)
  }

  get size(): number {
    return this.#byId.size
  }

  has(id: number): boolean {
    return this.#byId.has(id)
  }

  get(id: number): Inode {
    const row = this.#byId.get(id)
    if (row === undefined) throw new CidfsError('ESTALE', `inode ${id} is not known`)
    return row.inode
  }

  idOf(inode: Inode): number | undefined {
    return this.#byInode.get(inode)?.id
  }

  inodes(): Iterable<Inode> {
    return this.#byInode.keys()
  }

  /** An inode's names. The kernel may have forgotten a parent, whose id is then the one that it would get. */
  *locate(id: number): Generator<Location> {
    const row = this.#byId.get(id)
    if (row === undefined || id === ROOT_ID) return
    if (row.location !== undefined) yield row.location
    if (!(row.inode instanceof Node)) return
    for (const { directory, name } of row.inode.places) yield { parent: this.idOf(directory) ?? directory.ino, name }
  }

  /** The names from the root down to an inode, if they are all known. */
  pathOf(id: number): Name[] | undefined {
    const names: Name[] = []
    for (let at = id; at !== ROOT_ID; ) {
      const [location] = this.locate(at)
      if (location === undefined) return undefined
      names.push(location.name)
      at = location.parent
    }
    return names.reverse()
  }

  /** Counts one lookup, and takes over the caller's hold. */
  remember(inode: Inode, location?: Location): number {
    let row = this.#byInode.get(inode)
    if (row !== undefined) inode.release()
    else {
      if (this.#byId.size >= this.limit) this.onCrowded?.()
      row = this.#add(inode.ino > ROOT_ID && !this.#byId.has(inode.ino) ? inode.ino : this.#nextSpareId++, inode)
    }
    row.lookups++
    row.location ??= location
    return row.id
  }

  /** Returns the inode if that was its last lookup. */
  forget(id: number, lookups: number): Inode | undefined {
    const row = this.#byId.get(id)
    if (row === undefined || id === ROOT_ID) return undefined
    row.lookups -= lookups
    if (row.lookups > 0) return undefined
    this.onForgotten?.(id)
    this.#byId.delete(id)
    this.#byInode.delete(row.inode)
    row.inode.release()
    return row.inode
  }

  /** The ids that have gone longest without being added or picked. */
  pickOldest(count: number): number[] {
    const oldest: Row[] = []
    for (const row of this.#byInode.values()) if (oldest.push(row) >= count) break
    for (const row of oldest) {
      this.#byInode.delete(row.inode)
      this.#byInode.set(row.inode, row)
    }
    return oldest.map(({ id }) => id).filter((id) => id !== ROOT_ID)
  }

  #add(id: number, inode: Inode): Row {
    const row = { id, inode, lookups: 0, location: undefined }
    this.#byId.set(id, row)
    this.#byInode.set(inode, row)
    return row
  }
}
