import { LRUCache } from 'lru-cache'
import { canHoldHardLinks, type Lens } from '../attribs/schema.js'
import type { Profile } from '../config/settings.js'
import type { Log } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import type { Ref } from '../ipld/dag-pb.js'
import { pacer } from '../ipld/scheduling.js'
import { NO_ATTRS } from '../unixfs/attrs.js'
import type { Dag } from '../unixfs/dag.js'
import { Holes } from '../unixfs/holes.js'
import type { Name } from '../unixfs/name.js'
import { DirNode, loadForTree, nodeFrom } from './directory.js'
import type { FileNode } from './file.js'
import { HardLinks } from './hard-links.js'
import { InodeNumbers } from './inode-numbers.js'
import type { Node, Times } from './node.js'

/** Above these, edits that add to memory wait while it is moved to the store. */
const MAX_BUFFERED_BYTES = 64 * 1024 * 1024
const MAX_CHANGES = 20_000
const MAX_EVICTED_TIMES_BYTES = 24 * 1024 * 1024
const TIMES_WEIGHT = 240

export interface TreeOptions {
  readonly dag: Dag
  readonly profile: Profile
  readonly lens: Lens
  readonly log: Log
  readonly readOnly?: boolean
  /** For imports: edits change no time that they were not asked to. */
  readonly keepTimes?: boolean
  /** The root's inode number, from which the others follow. */
  readonly ino?: number
  /** Throws ENOSPC when there is no room for `bytes` more, given what is still in memory. */
  readonly claimSpace?: (bytes: number, buffered: number) => void
}

/** A tree of nodes over a root CID, loaded as it is used. It knows nothing of durability: see commit.ts. */
export class Tree {
  readonly dag: Dag
  readonly profile: Profile
  readonly lens: Lens
  readonly log: Log
  isReadOnly: boolean
  readonly keepsTimes: boolean
  readonly hardLinks = new HardLinks()
  readonly holes: Holes
  readonly numbers: InodeNumbers
  readonly evictedTimes = new LRUCache<number, Times>({
    maxSize: MAX_EVICTED_TIMES_BYTES,
    sizeCalculation: () => TIMES_WEIGHT,
  })
  readonly drafts = new Set<FileNode>()
  readonly pace = pacer()
  /** The tree holds it for good. It is a file or a symlink only if the CID was. */
  root!: Node
  bufferedBytes = 0
  /** Settles when the snapshot that is being encoded is done. Edits wait for it; reads do not. */
  frozen: Promise<unknown> | undefined
  /** While set, blocks that the tree does not reach yet may vanish. */
  isCollecting = false
  /** Set by whoever makes the tree durable. */
  onDirty: (() => void) | undefined
  commit: (() => Promise<unknown>) | undefined
  readonly #claimSpace: TreeOptions['claimSpace']
  readonly #working = new Set<Promise<unknown>>()
  #changes = 0
  #relief: Promise<unknown> | undefined

  /** With no CID, the tree starts as an empty directory with no attributes. */
  static async open(options: TreeOptions, cid?: Cid): Promise<Tree> {
    const tree = new Tree(options)
    const ino = options.ino ?? 1
    const loaded = cid ? await loadForTree(tree, cid) : undefined
    tree.root = loaded ? nodeFrom(tree, ino, loaded.node) : new DirNode(tree, ino, NO_ATTRS)
    if (loaded?.hardLinks) tree.hardLinks.adopt([], loaded.hardLinks)
    return tree
  }

  private constructor(options: TreeOptions) {
    this.dag = options.dag
    this.profile = options.profile
    this.holes = new Holes(options.dag, options.profile)
    this.lens = options.lens
    this.log = options.log
    this.isReadOnly = options.readOnly ?? false
    this.keepsTimes = options.keepTimes ?? false
    this.numbers = new InodeNumbers(options.ino ?? 1)
    this.#claimSpace = options.claimSpace
  }

  /** A schema that does not show hard links must still keep them when it writes. */
  get tracksHardLinks(): boolean {
    return !this.isReadOnly || canHoldHardLinks(this.lens.schema)
  }

  /** The node at a path, held. Symlinks are not followed. */
  async find(names: readonly Name[]): Promise<Node | undefined> {
    let node: Node | undefined = this.root.hold()
    for (const name of names) {
      const parent: Node = node
      try {
        node = parent instanceof DirNode ? await parent.lookup(name) : undefined
      } finally {
        parent.release()
      }
      if (node === undefined) break
    }
    return node
  }

  /** Encodes each changed node under `top` once, as they all are at one moment. The blocks are not yet durable. */
  async snapshot(top: Node = this.root): Promise<Ref> {
    // The bulk of the work is done first, while edits of other files go on.
    for (const file of [...this.drafts]) {
      if (top === this.root && file.places.length > 0) await file.seal()
      await this.pace()
    }
    while (this.frozen) await this.frozen
    const saving = Promise.resolve().then(() => top.save())
    const thaw = (): void => {
      this.frozen = undefined
    }
    this.frozen = saving.then(thaw, thaw)
    const ref = await saving
    if (top === this.root) this.#changes = 0
    return ref
  }

  noteChange(): void {
    this.#changes++
  }

  /** What an edit that adds to memory has to wait for, if anything. */
  pressure(): Promise<unknown> | undefined {
    if (this.bufferedBytes <= MAX_BUFFERED_BYTES && this.#changes <= MAX_CHANGES) return undefined
    this.#relief ??= this.#relieve().finally(() => {
      this.#relief = undefined
    })
    return this.#relief
  }

  claimSpace(bytes: number): void {
    this.#claimSpace?.(bytes, this.bufferedBytes)
  }

  /** Runs work that stores or borrows blocks before any node points to them. */
  track<T>(work: () => Promise<T>): Promise<T> {
    const running = work()
    const settled: Promise<unknown> = running.catch(() => {}).finally(() => this.#working.delete(settled))
    this.#working.add(settled)
    return running
  }

  /** Waits for the tracked work that is under way. */
  async settle(): Promise<void> {
    await Promise.all(this.#working)
  }

  async #relieve(): Promise<void> {
    if (this.#changes > MAX_CHANGES) await this.snapshot()
    for (const file of [...this.drafts]) await file.seal()
  }
}
