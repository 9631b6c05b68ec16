import { canHoldHardLinks, type Lens } from '../attribs/schema.js'
import type { Profile } from '../config/settings.js'
import type { Log } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import type { Ref } from '../ipld/dag-pb.js'
import { pacer } from '../ipld/scheduling.js'
import type { Debt, Space } from '../repo/space.js'
import { NO_ATTRS } from '../unixfs/attrs.js'
import type { Dag } from '../unixfs/dag.js'
import { Holes } from '../unixfs/holes.js'
import type { Name } from '../unixfs/name.js'
import type { StoredNode } from '../unixfs/node.js'
import { DirNode } from './directory.js'
import { costOfChanging, weightless } from './edit-cost.js'
import type { FileNode } from './file.js'
import { HardLinks } from './hard-links.js'
import type { Move } from './journal/records.js'
import type { LedgerRoot } from './ledger.js'
import { carriedBytesOf, ENTRY_BYTES, Load } from './load.js'
import { loadForTree } from './loaded.js'
import { NeededBlocks } from './needed-blocks.js'
import type { Node } from './node.js'
import { nodeFrom } from './node-from.js'

/** Above these, edits that add to memory wait while it is moved to the store or the journal. */
const MAX_BUFFERED_BYTES = 64 * 1024 * 1024
const MAX_CHANGES = 20_000
const MAX_PIECES = 250_000
const NO_WEIGHT = weightless()

/** Told of each edit, as part of it. */
export interface Recorder {
  /** Before a directory's entries change. `describe` gives nothing for an edit that only a commit can save. */
  moved(describe: () => Move | undefined): void
  /** `isNews` is false for what goes with a write. */
  touched(node: Node, isNews: boolean): void
  /** A node has lost a name. */
  unnamed(node: Node): void
  /** Some content has been given up, of about that size. */
  removed(bytes: number): void
  /** A file's stored content has caught up with its edits, or been replaced. */
  folded(): void
}

/** Whoever makes the tree durable. commit.ts describes the calls. */
export interface Keeper {
  readonly recorder: Recorder
  readonly space: Space
  areDurablyHere(areHere: () => Promise<boolean>): Promise<boolean>
  commit(): Promise<unknown>
  checkpoint(): Promise<void>
  sync(): Promise<void>
  handOver(): Promise<void>
}

/** The tree at one moment. */
export interface Captured {
  readonly cid: Cid
  readonly ledger: LedgerRoot
  /** Files that are there as they were last folded. */
  readonly left: readonly FileNode[]
}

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
  /** For a tree that remembers inode numbers and times. Its `dag` must not fetch. */
  readonly ledger?: { readonly root: LedgerRoot; readonly dag: Dag; readonly space: Space }
}

/** A tree of nodes over a root CID, loaded as it is used. It knows nothing of durability: see commit.ts. */
export class Tree {
  readonly dag: Dag
  readonly profile: Profile
  lens: Lens
  readonly log: Log
  isReadOnly: boolean
  readonly keepsTimes: boolean
  /** A schema that does not show hard links must still keep them when it writes. */
  readonly tracksHardLinks: boolean
  readonly hardLinks = new HardLinks()
  readonly holes: Holes
  readonly needed: NeededBlocks
  readonly ledgerDag: Dag | undefined
  readonly load = new Load()
  /** Nodes that are held, and have no name. */
  readonly orphans = new Set<Node>()
  readonly drafts = new Set<FileNode>()
  readonly pace = pacer()
  /** The tree holds it for good. It is a file or a symlink only if the CID was. */
  root!: Node
  /** Settles when the snapshot that is being encoded is done. Edits wait for it; reads do not. */
  frozen: Promise<unknown> | undefined
  /** While set, blocks that the tree does not reach yet may vanish. */
  isCollecting = false
  keeper: Keeper | undefined
  /** Set while a journal is replayed: all of it, or all that can be. */
  replays: 'exactly' | 'salvaging' | undefined
  captures = 0
  freezes = 0
  readonly #space: Space | undefined
  readonly #working = new Set<Promise<unknown>>()
  #changes = 0
  #nodeBytes = 0
  #tableBytes = 0
  #relief: Promise<unknown> | undefined

  /** With no CID, the tree starts as an empty directory with no attributes. */
  static async open(options: TreeOptions, cid?: Cid): Promise<Tree> {
    const tree = new Tree(options)
    const ino = options.ledger?.root.ino ?? options.ino ?? 1
    const loaded = cid ? await loadForTree(tree, cid) : undefined
    tree.root = loaded ? tree.nodeFrom(ino, loaded.node) : new DirNode(tree, ino, NO_ATTRS)
    tree.root.times = options.ledger?.root.times
    if (tree.root instanceof DirNode && tree.root.ledger) tree.root.ledger.cid = options.ledger?.root.cid
    tree.hardLinks.lostTables = options.ledger?.root.lostTables ?? 0
    if (loaded?.hardLinks) tree.hardLinks.adopt([], loaded.hardLinks)
    return tree
  }

  private constructor(options: TreeOptions) {
    this.dag = options.dag
    this.profile = options.profile
    this.holes = new Holes(options.dag, options.profile)
    this.needed = new NeededBlocks(options.dag, options.ledger !== undefined)
    this.lens = options.lens
    this.log = options.log
    this.isReadOnly = options.readOnly ?? false
    this.tracksHardLinks = !this.isReadOnly || canHoldHardLinks(this.lens.schema)
    this.keepsTimes = options.keepTimes ?? false
    this.ledgerDag = options.ledger?.dag
    this.#space = options.ledger?.space
  }

  /** What saving all that is in memory will come to store. */
  get debt(): Debt {
    const { foldBytes, bufferedBytes, recordBytes } = this.load
    const next = this.#nodeBytes
    return { all: foldBytes + bufferedBytes + recordBytes + next, carried: carriedBytesOf(this.load) + next, next }
  }

  nodeFrom(ino: number, stored: StoredNode): Node {
    return nodeFrom(this, ino, stored)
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
    // The bulk of the work is done first, while edits go on.
    if (top === this.root) await this.foldAll()
    return this.#freeze(async () => {
      const ref = await top.save()
      if (top === this.root && this.ledgerDag === undefined) this.#changes = 0
      return ref
    })
  }

  /** Stores the tree and its ledger, and calls `use` before any further edit. `isLazy` leaves busy files unfolded. */
  capture<T>(isLazy: boolean, use: (captured: Captured) => T | Promise<T>): Promise<T> {
    return this.#freeze(async () => {
      const root = this.root as DirNode
      const left = new Map<FileNode, Ref>()
      const { cid } = root.saved ?? (await root.store(isLazy ? left : undefined))
      await this.#saveLedger(root)
      this.#changes = 0
      this.#nodeBytes = 0
      this.#tableBytes = 0
      this.captures++
      await this.needed.renew(root)
      const lostTables = this.hardLinks.lostTables || undefined
      const ledger = { ino: root.ino, times: root.times, cid: root.ledger?.cid, lostTables }
      return use({ cid, left: [...left.keys()], ledger })
    })
  }

  /** Folds each file that has a name, and throws the first failure only when it has tried them all. */
  async foldAll(isWanted = (file: FileNode): boolean => file.places.length > 0): Promise<void> {
    const failures: unknown[] = []
    for (const file of [...this.drafts]) {
      if (isWanted(file)) await file.body.fold().catch((error) => failures.push(error))
      await this.pace()
    }
    if (failures.length > 0) throw failures[0]
  }

  /** The stored trees that its nodes are made of. Call it when the tree has settled, and is not frozen. */
  inMemory(): Cid[] {
    const cids: Cid[] = []
    const pending = [this.root, ...this.orphans]
    for (const node of pending) {
      for (const cid of node.parts) cids.push(cid)
      if (!(node instanceof DirNode)) continue
      for (const name of new Set([...node.changed, ...(node.ledger?.changed ?? [])])) {
        if (node.children.has(name)) pending.push(node.children.get(name) as Node)
      }
    }
    return cids
  }

  /** `bytes` is what the next commit will store on that account. */
  noteChange(bytes: number): void {
    this.#changes++
    this.#nodeBytes += bytes
  }

  /** The same for what is no change of an entry. */
  noteBytes(bytes: number): void {
    this.#nodeBytes += bytes
  }

  /** The same for tables of hard links, which a commit stores once however often they change. */
  noteTableChange(bytes: number): void {
    const added = Math.max(0, Math.min(bytes, this.hardLinks.maxTableBytes - this.#tableBytes))
    this.#tableBytes += added
    this.#nodeBytes += added
  }

  /** What an edit that adds to memory has to wait for, if anything. */
  pressure(): Promise<unknown> | undefined {
    const { bufferedBytes, pieces } = this.load
    if (bufferedBytes <= MAX_BUFFERED_BYTES && this.#changes <= MAX_CHANGES && pieces <= MAX_PIECES) return undefined
    this.#relief ??= this.#relieve().finally(() => {
      this.#relief = undefined
    })
    return this.#relief
  }

  /** For what can be done without. It holds during a replay too. */
  hasRoom(bytes: number): boolean {
    try {
      return this.#space?.tryClaim(bytes) !== false
    } catch {
      // It is asked in the middle of an edit, which must not fail.
      return false
    }
  }

  /** What an edit that will store so much has to wait for, if anything. It fails with ENOSPC if no room can be made. */
  room(bytes: number): Promise<void> | undefined {
    const space = this.keeper?.space
    if (space === undefined || space.tryClaim(bytes)) return undefined
    return Promise.resolve(space.makeRoom?.(bytes)).then(() => this.claim(bytes))
  }

  /**
   * The same for an edit that stores no data, such as a removal, and so has to work on a full disk. Its commit is paid
   * from the reserve. Before that would no longer do, the earlier edits are committed and their garbage is collected.
   * Ask again after the wait, and make the edit in the same turn as the last answer.
   */
  roomToCommit(nodes: readonly Node[], weight = NO_WEIGHT): Promise<void> | undefined {
    const { keeper } = this
    if (keeper === undefined || keeper.space.tryClaim(ENTRY_BYTES + weight.storedBytes)) return undefined
    const fits = (): boolean => keeper.space.canSave(costOfChanging(nodes) + weight.storedBytes, weight.freedBytes)
    if (fits()) return undefined
    const makeRoom = async (): Promise<void> => {
      await keeper.checkpoint().catch(() => {})
      if (!fits()) await keeper.space.makeRoom?.(1)
      if (!fits()) throw keeper.space.full()
    }
    return makeRoom()
  }

  /** The same for an edit that cannot wait. `isKept` is for attributes, which no draft counts. */
  claim(bytes: number, { isKept = false } = {}): void {
    if (this.keeper?.space.tryClaim(bytes) === false) throw this.keeper.space.full()
    if (isKept) this.#nodeBytes += bytes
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
    await Promise.all([...this.#working, ...this.load.storing])
  }

  async #freeze<T>(work: () => Promise<T>): Promise<T> {
    while (this.frozen) await this.frozen
    const working = Promise.resolve().then(work)
    const thaw = (): void => {
      this.frozen = undefined
      this.freezes++
    }
    this.frozen = working.then(thaw, thaw)
    return working
  }

  async #saveLedger(root: DirNode): Promise<void> {
    const stored = new Set<Node>()
    try {
      await root.ledger?.save(root, stored)
    } catch (error) {
      for (const node of stored) node.hasUnmarkedPlace = true
      throw error
    }
    for (const node of stored.add(root)) node.isLedgerStale = false
    for (const node of stored) {
      node.evictIfIdle()
      const pause = this.pace()
      if (pause) await pause
    }
  }

  async #relieve(): Promise<void> {
    const { keeper, load } = this
    if (this.#changes > MAX_CHANGES) await (this.ledgerDag ? this.capture(true, () => {}) : this.snapshot())
    // The edits that a replay makes are in the journal, and the disk may have no room to store them again.
    const hasJournal = keeper !== undefined || this.replays !== undefined
    // A file that cannot be folded fails no edit of another, so long as the rest gives enough relief.
    await this.foldAll(
      (file) => !hasJournal || !file.body.isBusy || file.body.isFresh || file.places.length === 0,
    ).catch(() => {})
    if (load.bufferedBytes > MAX_BUFFERED_BYTES / 2) await keeper?.handOver()
    const isOver = (): boolean => load.bufferedBytes > MAX_BUFFERED_BYTES || load.pieces > MAX_PIECES
    if (isOver()) await this.foldAll(() => true).catch((error) => isOver() && Promise.reject(error))
  }
}
