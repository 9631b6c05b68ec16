import { isDeepStrictEqual } from 'node:util'
import type { AttributeChange, Attributes, StoredType } from '../attribs/attributes.js'
import { canHoldHardLinks, changeAttributes, showAttributes, touchAttributes } from '../attribs/schema.js'
import { CidfsError } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import type { Ref } from '../ipld/dag-pb.js'
import { encodeAttrs, type StoredAttrs, type Time } from '../unixfs/attrs.js'
import { bulkOf } from './edit-cost.js'
import type { LinkGroup } from './hard-links.js'
import type { Times } from './ledger.js'
import { markLedger } from './ledger-marks.js'
import { loadAllNames, loadNearNames } from './link-check.js'
import { ManyPlaces, type Place } from './many-places.js'
import type { Tree } from './tree.js'

export interface Stat {
  readonly attributes: Attributes
  readonly ino: number
  readonly size: number
  /** Sectors of 512 bytes, holes left out. */
  readonly blocks: number
  readonly nlink: number
  readonly atime: Time
  readonly mtime: Time
  readonly ctime: Time
  /** Unknown for what was there before the repo kept it. */
  readonly btime?: Time | undefined
  readonly generation?: number
}

const SECTOR_BYTES = 512
/** Towards the changes at which a tree is stored. With more, each edit of one file could have all its names stored again. */
const MAX_COUNTED_NAMES = 1000
/** Leaves room in a block for a full shard and a table of hard links. Only a foreign node comes near it. */
const MAX_ATTRIBUTE_BYTES = 768 * 1024

export function now(): Time {
  const ms = Date.now()
  return { secs: Math.floor(ms / 1000), nsecs: (ms % 1000) * 1e6 }
}

/**
 * A node in memory. Whoever is given one holds it, and calls `release` when done; it leaves memory once it is
 * neither held nor waiting to be saved.
 *
 * Every edit first waits until `blocker` returns nothing, and then changes state with no await in between. So an
 * edit is atomic, and one that waits for a block holds up no other.
 */
export abstract class Node {
  abstract readonly storedType: StoredType
  readonly tree: Tree
  readonly ino: number
  stored: StoredAttrs
  /** Undefined while there are changes to encode. */
  saved: Ref | undefined
  /** The names that are in memory. Before a change to the node itself, that is all of them. */
  places: readonly Place[] = []
  group: LinkGroup | undefined
  times: Times | undefined
  /** Made by `createUnnamed`, and not linked yet. */
  awaitsName = false
  /** Its entry in the ledger is out of date, under every name unless `hasUnmarkedPlace`. */
  isLedgerStale = false
  hasUnmarkedPlace = false
  #many: ManyPlaces | undefined
  #holds = 1
  /** The tree's count of freezes when it was last made ready for edits. */
  #preparedAt: number | undefined
  /** Settles when the encoding under way ends. */
  #busy: Promise<unknown> | undefined

  constructor(tree: Tree, ino: number, stored: StoredAttrs, saved: Ref | undefined) {
    this.tree = tree
    this.ino = ino
    this.stored = stored
    this.saved = saved
    this.#preparedAt = saved ? undefined : tree.freezes
  }

  abstract get size(): number

  /** The size less the holes. */
  protected get dataBytes(): number {
    return this.size
  }

  /** Stores the node as it is now. No edit happens meanwhile. */
  protected abstract encode(): Promise<Ref>

  get attributes(): Attributes {
    return showAttributes(this.tree.lens, this.storedType, this.stored)
  }

  get linkCount(): number {
    const count = this.group?.names.size || this.places.length
    return canHoldHardLinks(this.tree.lens.schema) ? count : Math.min(count, 1)
  }

  stat(): Stat {
    const { attributes, times, ino, size } = this
    const mtime = times?.mtime ?? attributes.mtime
    const nlink = this.linkCount
    const blocks = Math.ceil(this.dataBytes / SECTOR_BYTES)
    const { atime = mtime, ctime = mtime, btime } = times ?? {}
    return { attributes, ino, size, blocks, nlink, mtime, atime, ctime, btime, generation: (btime?.secs ?? 0) >>> 0 }
  }

  /** One of its paths, joined by slashes. */
  get pathText(): string {
    return this.places[0]?.directory.pathTo(this.places[0].name) ?? ''
  }

  addPlace(place: Place): void {
    const [only] = this.places
    if (only !== undefined && this.#many === undefined) {
      this.#many = new ManyPlaces()
      this.#many.add(only)
    }
    this.#many?.add(place)
    this.places = this.#many?.list ?? [place]
  }

  removePlace(place: Place): void {
    if (this.#many) this.#many.delete(place)
    else this.places = []
  }

  hold(): this {
    this.#holds++
    return this
  }

  release(): void {
    if (--this.#holds === 0) this.evictIfIdle()
  }

  evictIfIdle(): void {
    const pending = new Set<Node>().add(this)
    for (const node of pending) {
      pending.delete(node)
      if (node.#holds > 0 || node.isNeeded) continue
      if (node.places.length === 0) node.discard()
      if (node.group?.node === node) {
        Object.assign(node.group, { node: undefined, times: node.times })
        if (node.places.length > 0) node.group.cid = node.saved?.cid
      }
      for (const { directory, name } of node.places) {
        directory.children.delete(name)
        pending.add(directory)
      }
      node.places = []
      node.#many = undefined
    }
  }

  protected get isNeeded(): boolean {
    if (this.isLedgerStale && this.places.length > 0) return true
    return this.#many?.hasUnsaved ?? this.places.some(({ directory, name }) => directory.changed.has(name))
  }

  /** The node has no name in memory and nobody holds it. */
  protected discard(): void {
    this.tree.orphans.delete(this)
  }

  /** What an edit has to wait for, if anything. */
  blocker(): Promise<unknown> | undefined {
    if (this.tree.isReadOnly)
      throw new CidfsError(
        'EROFS',
        this.tree.ledgerDag ? 'this tree has been unmounted or replaced' : 'this tree is read-only',
      )
    const { freezes, frozen } = this.tree
    // What was loaded for it is of no use once it, or a directory above it, has been stored.
    const isReady = this.saved ? this.#preparedAt === freezes : this.#preparedAt !== undefined
    if (isReady) return frozen ?? this.#busy
    return this.prepareEdits().then(() => {
      this.#preparedAt = freezes
    })
  }

  /** Loads all that saving an edit will need, so that a missing block fails the edit and not every commit after it. */
  protected async prepareEdits(): Promise<void> {
    this.#checkSize(this.stored)
    await loadAllNames(this)
    for (const { directory, name } of [...this.places]) {
      await directory.blocker()
      await directory.checks.checkChange(name)
    }
  }

  #checkSize(stored: StoredAttrs): number {
    const target = this.storedType === 'symlink' ? this.size : 0
    const bytes = encodeAttrs(stored).length - (stored.posix?.hardLinks?.length ?? 0) + target
    if (bytes <= MAX_ATTRIBUTE_BYTES) return bytes
    throw new CidfsError('EFBIG', 'a node with over 768 KiB of attributes cannot be changed')
  }

  /** Replaces the stored attributes with a function of them. */
  async update(change: (stored: StoredAttrs) => StoredAttrs): Promise<void> {
    const blocker = (): Promise<unknown> | undefined => this.blocker() ?? this.tree.roomToCommit([this])
    for (let wait = blocker(); wait; wait = blocker()) await wait
    const stored = change(this.stored)
    if (stored.posix?.xattrs !== this.stored.posix?.xattrs) {
      const growth = this.#checkSize(stored) - this.#checkSize(this.stored)
      if (growth > 0) this.tree.claim(growth, { isKept: true })
    }
    this.setStored(stored)
    this.noteTimes()
    this.tree.keeper?.recorder.touched(this, true)
  }

  /** Makes it as a journal says that it was. With `willEdit`, its content is about to be too. */
  async reinstate(stored: StoredAttrs, times: Times | undefined, willEdit: boolean): Promise<void> {
    const isChanged = willEdit || encodeAttrs(stored) !== encodeAttrs(this.stored)
    if (isChanged) {
      for (let wait = this.blocker(); wait; wait = this.blocker()) await wait
      this.setStored(stored)
    }
    const { atime } = this.stat()
    const isOfNames = !isChanged && isDeepStrictEqual([times?.atime ?? atime, times?.mtime], [atime, this.times?.mtime])
    if (this.group) await (isOfNames ? loadNearNames(this) : loadAllNames(this).catch(() => {}))
    this.times = times
    markLedger(this, { isOfNames })
  }

  /** chmod, chown and utimensat, as one change. `adjust` applies what goes with them. */
  setAttributes(
    change: AttributeChange & { readonly atime?: Time | undefined },
    adjust = (stored: StoredAttrs): StoredAttrs => stored,
  ): Promise<void> {
    return this.update((stored) => {
      this.noteTimes(change.mtime, change.atime)
      const isStored = (change.mode ?? change.uid ?? change.gid ?? change.mtime) !== undefined
      return isStored ? changeAttributes(this.tree.lens, this.storedType, adjust(stored), change) : adjust(stored)
    })
  }

  /** Part of an edit. */
  setStored(stored: StoredAttrs): void {
    if (stored === this.stored) return
    this.stored = stored
    this.markDirty()
  }

  /** Part of an edit that changed the content or the entries. */
  touch(): void {
    if (!this.tree.keepsTimes) {
      const time = now()
      this.noteTimes(time, undefined, time)
      this.stored = touchAttributes(this.tree.lens, this.storedType, this.stored, time)
    }
    this.markDirty()
  }

  /** Advances ctime, and sets the other times that are kept outside the CID. */
  noteTimes(mtime?: Time, atime?: Time, ctime = now()): void {
    if (this.tree.keepsTimes) return
    this.#setTimes(ctime, mtime, atime)
    markLedger(this)
    this.tree.keeper?.recorder.touched(this, false)
  }

  /** Advances ctime for a name that has come or gone. Unless it `isKept`, that lasts only while the node is in memory. */
  noteNames({ isKept = true } = {}): void {
    if (this.tree.keepsTimes) return
    this.#setTimes(now())
    if (isKept || this.isLedgerStale) markLedger(this, { isOfNames: true })
    if (isKept) this.tree.keeper?.recorder.touched(this, false)
  }

  #setTimes(ctime: Time, mtime?: Time, atime?: Time): void {
    this.times = {
      ctime,
      atime: atime ?? this.times?.atime ?? this.attributes.mtime,
      // One that `minimal` kept here holds under any schema, until another is set.
      mtime: mtime === undefined ? this.times?.mtime : this.tree.lens.schema === 'minimal' ? mtime : undefined,
      btime: this.times?.btime,
    }
  }

  markDirty(): void {
    this.tree.keeper?.recorder.touched(this, false)
    if (this.saved === undefined) return
    // A loop, since trees can be deeper than the call stack.
    const pending: Node[] = [this]
    let marked = 0
    for (const node of pending) {
      if (node.saved === undefined) continue
      node.saved = undefined
      this.tree.noteBytes(bulkOf(node))
      for (const { directory, name } of node.places) {
        directory.markChanged(name, { isCounted: marked++ < MAX_COUNTED_NAMES })
        pending.push(directory)
      }
    }
  }

  /** The node's CID with its unsaved changes. Its blocks are stored, but not yet durable. */
  async currentRef(): Promise<Ref> {
    return this.save()
  }

  /** The stored trees that it is made of so far. */
  get parts(): Cid[] {
    return this.saved ? [this.saved.cid] : []
  }

  save(): Promise<Ref> | Ref {
    return (
      this.saved ??
      this.withoutEdits(async () => {
        this.saved ??= await this.encode()
        return this.saved
      })
    )
  }

  protected async withoutEdits<T>(work: () => Promise<T>): Promise<T> {
    while (this.#busy) await this.#busy
    const running = work()
    const finish = (): void => {
      this.#busy = undefined
    }
    this.#busy = running.then(finish, finish)
    return running
  }
}
