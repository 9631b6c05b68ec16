import type { Cid } from '../ipld/cid.js'
import { encodedLinkSize, type Ref } from '../ipld/dag-pb.js'
import type { StoredAttrs } from '../unixfs/attrs.js'
import { findEntry, listEntries, positionOf } from '../unixfs/directory.js'
import { putDirectory } from '../unixfs/directory-writer.js'
import { hasHardLinks } from '../unixfs/hard-link-table.js'
import { checkName, isPosixName, MAX_NAME_BYTES, type Name, quoteName } from '../unixfs/name.js'
import { isDirectory, loadNodeNow, type StoredDirectory } from '../unixfs/node.js'
import { admit } from './admit.js'
import { EntryChecks } from './entry-checks.js'
import type { LinkPath } from './hard-links.js'
import { placeNumber } from './inode-numbers.js'
import { Ledger } from './ledger.js'
import { noteEditOfLostTable, withTable } from './link-table.js'
import { ENTRY_BYTES } from './load.js'
import { hasTable, loadForTree } from './loaded.js'
import { Node } from './node.js'
import { type Left, storeChildren } from './store-children.js'
import type { Tree } from './tree.js'

/** What `stat` shows as a directory's size, as local disks commonly do. */
const DIRECTORY_SIZE = 4096
/** A full shard of the usual fanout. */
const SHARD_BYTES = 16 * 1024

export interface Listed {
  readonly name: Name
  /** Entries come in ascending order of this, and a listing can resume after any. */
  readonly position: number
  /** As last saved, for an entry that has not changed since. */
  readonly cid?: Cid | undefined
}

/** A stored directory, with the children that are in use and the changes since. entries.ts has its edits. */
export class DirNode extends Node {
  readonly storedType = 'directory'
  readonly children = new Map<Name, Node>()
  /** Names whose stored entry is out of date. One that is not in `children` has been removed. */
  readonly changed = new Set<Name>()
  /** Counts additions and removals, so that an edit can tell whether what it looked up still holds. */
  version = 0
  /** Undefined if counting them would take loading every child. */
  subdirectories: number | undefined = 0
  /** Undefined in a tree that keeps none. */
  readonly ledger: Ledger | undefined
  #checks: EntryChecks | undefined
  /** The size of its block. Undefined if it is sharded, or has not been loaded for an edit. */
  #flatBytes: number | undefined
  /** The last saved state. Only its CID is kept, so the cache alone decides what stays in memory. */
  #base: Cid | undefined
  /** Those of the unsaved names. Hashing them again for each page of a listing would be quadratic. */
  #positions: Map<Name, number> | undefined

  constructor(tree: Tree, ino: number, stored: StoredAttrs, saved?: Ref) {
    super(tree, ino, stored, saved)
    this.#base = saved?.cid
    this.#flatBytes = saved ? undefined : 0
    this.ledger = tree.ledgerDag && new Ledger(tree.ledgerDag)
  }

  get size(): number {
    return DIRECTORY_SIZE
  }

  get parent(): DirNode | undefined {
    return this.places[0]?.directory
  }

  get isRemoved(): boolean {
    return this.places.length === 0 && this !== this.tree.root
  }

  /** A count of 1 tells `find` and the like that the number of subdirectories is unknown. */
  override get linkCount(): number {
    return this.isRemoved ? 0 : (this.subdirectories ?? -1) + 2
  }

  /** The names from the root down to here. */
  get path(): Name[] {
    const names: Name[] = []
    for (let place = this.places[0]; place; place = place.directory.places[0]) names.push(place.name)
    return names.reverse()
  }

  pathTo(name: Name): string {
    return [...this.path, name].join('/')
  }

  get checks(): EntryChecks {
    this.#checks ??= new EntryChecks(this)
    return this.#checks
  }

  /** Where the directory, or an entry of it, is among the tree's hard-linked names. */
  linkStep(name?: Name): LinkPath | undefined {
    const { hardLinks } = this.tree
    const step = hardLinks.isEmpty || this.isRemoved ? undefined : hardLinks.find(this.path)
    return name === undefined ? step : step?.children?.get(name)
  }

  /** The child, held. Lookups that run in parallel end at one node. */
  async lookup(name: Name): Promise<Node | undefined> {
    if (name.length > MAX_NAME_BYTES) checkName(name)
    if (!isPosixName(name)) return undefined
    for (;;) {
      const child = this.children.get(name)
      const base = this.#base
      if (child !== undefined || this.changed.has(name) || !base || this.isRemoved) return child?.hold()
      const link = await findEntry(this.tree.needed.dag, await this.#load(base), name)
      const loaded = link && (await loadForTree(this.tree, link.cid, () => this.linkStep(name)?.isRead))
      const ledger = this.ledger?.cid
      const entry = ledger && loaded && (await this.ledger.find(name, isDirectory(loaded.node)))
      if (ledger !== this.ledger?.cid) continue
      if (base !== this.#base || this.children.has(name) || this.changed.has(name) || this.isRemoved) continue
      return loaded && admit(this, name, loaded, entry)
    }
  }

  /** The state that the CIDs of a listing begun now belong to. */
  get base(): Cid | undefined {
    return this.#base
  }

  /** The state that was last saved when the promise settles. */
  async loadBase(): Promise<StoredDirectory | undefined> {
    for (;;) {
      const base = this.#base
      const block = base && (await this.#load(base))
      if (base === this.#base) return block
    }
  }

  /** A short cut for an entry that was listed from `base`: the child, held, if it can be had without waiting. */
  lookupNow({ name, cid }: Listed, base: Cid | undefined): Node | undefined {
    const child = this.children.get(name)
    if (child || !cid || base !== this.#base || this.changed.has(name) || this.isRemoved) return child?.hold()
    const node = loadNodeNow(this.tree.dag, cid)
    if (node === undefined || hasTable(this.tree, node)) return undefined
    const { entry, unread } = this.ledger?.findNow(name, isDirectory(node)) ?? {}
    return unread ? undefined : admit(this, name, { node, hardLinks: undefined }, entry)
  }

  /** Whether there is such an entry, without loading it. */
  async has(name: Name): Promise<boolean> {
    const base = this.#base
    if (this.children.has(name) || this.changed.has(name) || !base) return this.children.has(name)
    return (await findEntry(this.tree.needed.dag, await this.#load(base), name)) !== undefined
  }

  /** What an entry holds, roughly, without loading it. */
  async weightOf(name: Name): Promise<number> {
    const child = this.children.get(name)
    if (child?.saved) return child.saved.tsize
    if (child instanceof DirNode) return (await child.isEmpty().catch(() => false)) ? 0 : Infinity
    if (child !== undefined) return child.size
    // Some tools leave a link's size out.
    return (await this.storedEntry(name))?.tsize || Infinity
  }

  /** As last saved. */
  async storedEntry(name: Name): Promise<Ref | undefined> {
    const base = await this.loadBase()
    return base && findEntry(this.tree.needed.dag, base, name)
  }

  /** Streams the names. One that is added or removed meanwhile may or may not appear; every other appears once. */
  async *entries(after = 0): AsyncGenerator<Listed> {
    if (this.isRemoved) return
    const base = this.#base
    const changed = new Set(this.changed)
    const added: Listed[] = []
    for (const name of changed) {
      const position = this.children.has(name) ? this.#positionOf(name) : 0
      if (position > after) added.push({ name, position })
    }
    added.sort((a, b) => b.position - a.position)
    for await (const entry of base ? listEntries(this.tree.needed.dag, await this.#load(base), after) : []) {
      while ((added.at(-1)?.position ?? Infinity) <= entry.position) yield added.pop() as Listed
      if (changed.has(entry.name)) continue
      if (isPosixName(entry.name)) yield entry
      else
        this.tree.log.warn(
          `${quoteName(entry.name)} in ${quoteName(`/${this.path.join('/')}`)} is not listed: POSIX cannot name it`,
        )
    }
    yield* added.reverse()
  }

  async isEmpty(): Promise<boolean> {
    if (this.children.size > 0) return false
    for await (const _ of this.entries()) return false
    return true
  }

  placeOf(name: Name): number {
    return placeNumber(this.ino, name)
  }

  /** Gives a node a name in memory. */
  seat(name: Name, node: Node): void {
    this.children.set(name, node)
    node.addPlace({ directory: this, name })
    this.tree.orphans.delete(node)
  }

  /** For one that is removed. A program may stay in it for long, and it must keep nothing from collection. */
  forgetEntries(): void {
    this.changed.clear()
    this.ledger?.clear()
    this.saved = undefined
    this.#base = undefined
    this.#checks = undefined
    this.#flatBytes = 0
  }

  /** The caller marks the directory dirty. */
  markChanged(name: Name, { isCounted = true } = {}): void {
    if (this.changed.has(name)) return
    if (isCounted) this.tree.noteChange(this.costOfChange())
    else this.tree.noteBytes(this.costOfChange())
    this.changed.add(name)
  }

  markInLedger(name: Name): void {
    if (this.ledger === undefined || this.ledger.changed.has(name)) return
    this.tree.noteBytes(this.costOfLedgerChange())
    this.ledger.changed.add(name)
  }

  override async currentRef(): Promise<Ref> {
    return this.saved ?? this.tree.snapshot(this)
  }

  override get parts(): Cid[] {
    return [this.#base, this.ledger?.cid].filter((cid) => cid !== undefined)
  }

  protected override get isNeeded(): boolean {
    return this.children.size > 0 || super.isNeeded
  }

  protected override async prepareEdits(): Promise<void> {
    await super.prepareEdits()
    await this.checks.checkEditable()
    this.#noteSize(await this.loadBase())
    if (this.linkStep() !== undefined) await this.prepareTable()
    if (this.linkStep()?.isLost) noteEditOfLostTable(this)
  }

  /** Loads the shards that storing a table of hard links would need. */
  async prepareTable(): Promise<void> {
    if ((await this.loadBase())?.type === 'shard') await this.checks.tableEntry()
  }

  protected encode(): Promise<Ref> {
    return this.store(undefined)
  }

  /**
   * Only while the tree is frozen. With `left`, a file that is busy is stored as it was last folded, and added there.
   * It and the directories above it then stay unsaved.
   */
  async store(left: Left | undefined): Promise<Ref> {
    const { needed, profile } = this.tree
    const { changes, unsaved } = await storeChildren(this, left)
    const base = await this.loadBase()
    const step = this.linkStep()
    let saved: StoredDirectory
    try {
      const attrs = step || (base && hasHardLinks(base)) ? await withTable(this, base, changes) : this.stored
      saved = await putDirectory(needed.dag, profile, base, changes, attrs)
    } catch (error) {
      // Nothing keeps the blocks of the table from being collected.
      if (step) step.table = undefined
      throw error
    }

    this.#base = saved.cid
    this.stored = saved.attrs
    this.#noteSize(saved)
    if (step) {
      step.isRead = hasHardLinks(saved)
      step.isLost = false
      this.tree.hardLinks.prune(step)
    }
    const wasSharded = base?.type === 'shard'
    if (wasSharded || saved.type === 'shard') this.#checks?.noteShards(!wasSharded)
    if (wasSharded !== (saved.type === 'shard')) this.version++
    this.changed.clear()
    for (const name of unsaved) this.changed.add(name)
    this.#positions = undefined
    const ref = { cid: saved.cid, tsize: saved.tsize }
    if (unsaved.length === 0) this.saved = ref
    for (const name of changes.keys()) this.children.get(name)?.evictIfIdle()
    return ref
  }

  /** What one more changed name adds to storing the directory, at most. */
  costOfChange(): number {
    const { size } = this.changed
    if (this.#flatBytes !== undefined) return ENTRY_BYTES + (size === 0 ? this.#flatBytes : 0)
    return ENTRY_BYTES + (size < this.tree.profile.shardFanout ? SHARD_BYTES : 0) * (size === 0 ? 3 : 2)
  }

  /** The same for its ledger, whose entries take up to three times the room of the shortest link. */
  costOfLedgerChange(): number {
    return this.ledger?.costOfChange(3 * (this.#flatBytes ?? Infinity)) ?? 0
  }

  #noteSize(base: StoredDirectory | undefined): void {
    this.#flatBytes =
      base?.type === 'shard' ? undefined : (base?.links ?? []).reduce((sum, link) => sum + encodedLinkSize(link), 0)
  }

  #positionOf(name: Name): number {
    this.#positions ??= new Map()
    const position = this.#positions.get(name) ?? positionOf(name)
    this.#positions.set(name, position)
    return position
  }

  #load(base: Cid): StoredDirectory | Promise<StoredDirectory> {
    const { dag } = this.tree.needed
    return (dag.cached(base) ?? dag.load(base)) as StoredDirectory | Promise<StoredDirectory>
  }
}
