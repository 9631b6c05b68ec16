import type { Cid } from '../ipld/cid.js'
import type { Listed } from '../mfs/directory.js'
import { placeNumber } from '../mfs/inode-numbers.js'
import type { Node, Stat } from '../mfs/node.js'
import { Tree, type TreeOptions } from '../mfs/tree.js'
import { FIRST_POSITION, positionOf } from '../unixfs/directory.js'
import type { Name } from '../unixfs/name.js'
import { VirtualDirectory } from './virtual.js'

/** What snapshots/ needs to know of the past. */
export interface Pasts {
  names(): Name[]
  find(name: Name): Cid | undefined
}

/** Old versions have old permissions, so what a chmod has hidden since would be open to others again. */
const PRIVATE_MODE = 0o700

/** snapshots/: a read-only tree for each snapshot and version. */
export class SnapshotsDirectory extends VirtualDirectory {
  readonly #options: TreeOptions
  readonly #pasts: Pasts
  /** By name and CID. A name keeps its tree for as long as any node of it is in use. */
  readonly #trees = new Map<string, WeakRef<Tree>>()
  readonly #cleanUp = new FinalizationRegistry<string>((key) => {
    if (this.#trees.get(key)?.deref() === undefined) this.#trees.delete(key)
  })
  /** As of the last listing to start, since making it again for each page would be quadratic. */
  #listing: Listed[] | undefined

  constructor(options: TreeOptions, pasts: Pasts) {
    super('snapshots', options.lens.user)
    this.#options = options
    this.#pasts = pasts
  }

  override stat(): Stat {
    const stat = super.stat()
    return { ...stat, attributes: { ...stat.attributes, mode: PRIVATE_MODE } }
  }

  async lookup(name: Name): Promise<Node | undefined> {
    const cid = this.#pasts.find(name)
    if (cid === undefined) return undefined
    const key = `${name}/${cid}`
    const known = (): Tree | undefined => this.#trees.get(key)?.deref()
    const opened =
      known() ?? (await Tree.open({ ...this.#options, readOnly: true, ino: placeNumber(this.ino, key) }, cid))
    if (known() === undefined) {
      this.#trees.set(key, new WeakRef(opened))
      this.#cleanUp.register(opened, key)
    }
    return (known() ?? opened).root.hold()
  }

  /** Any process can add or remove a snapshot, without notice. */
  override validMs(): number {
    return 0
  }

  override async *entries(after = 0): AsyncGenerator<Listed> {
    if (after < FIRST_POSITION || this.#listing === undefined) {
      this.#listing = this.names()
        .map((name) => ({ name, position: positionOf(name) }))
        .sort((a, b) => a.position - b.position)
    }
    for (const entry of this.#listing) if (entry.position > after) yield entry
  }

  protected names(): Name[] {
    return this.#pasts.names()
  }
}
