import { closeSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { CidfsError, errnoOf, messageOf } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { DurableTree } from '../mfs/commit.js'
import { DirNode } from '../mfs/directory.js'
import { emptyUnfinished, examine, glimpse, listJournals, treesWithChanges } from '../mfs/journal/find.js'
import type { Salvaged } from '../mfs/journal/salvage.js'
import { labelOfRoot, pathOfRoot } from '../names/own-records.js'
import { Publisher } from '../names/publisher.js'
import { readIfPresent } from '../repo/durable-file.js'
import { tryOpenLocked } from '../repo/file-lock.js'
import type { GcResult, Goal, Memory } from '../repo/gc/collect.js'
import { type Name, quoteName } from '../unixfs/name.js'
import { ROOT_ID } from '../vfs/inode-table.js'
import type { Vfs } from '../vfs/vfs.js'
import { commitJournal } from './commit-journal.js'
import { requireWritable } from './key-trees.js'
import type { Session } from './session.js'

const HAND_OVER_PATIENCE_MS = 2000

const endedError = (): CidfsError => new CidfsError('EBUSY', 'the process that had this repo is ending; try again')

/** The one process that may move the repo's roots and collect. It is a mount if one runs, and otherwise a command. */
export class Owner {
  readonly session: Session
  /** The mounts that show this owner's trees. */
  readonly views = new Set<Vfs>()
  readonly publisher: Publisher
  /** The root pointer of the tree that --root shows, which cannot be replaced under its mount. */
  mountedRoot: string | undefined
  readonly #lock: number
  readonly #opening = new Map<string, Promise<DurableTree>>()
  readonly #trees = new Map<string, DurableTree>()
  readonly #replacing = new Map<string, Promise<unknown>>()
  readonly #memory: Memory = {}
  #collections: Promise<unknown> = Promise.resolve()
  #isCollecting = false
  #isClosing = false
  #hasLetGo = false

  /** Undefined if another process is the owner. */
  static tryAcquire(session: Session): Owner | undefined {
    const lock = tryOpenLocked(session.repo.paths.ownerLock, 'exclusive')
    if (lock === undefined) return undefined
    try {
      // The owner before may have collected, and this one counts on stored blocks with no lease.
      session.repo.index.refresh()
      emptyUnfinished(session.repo)
      return new Owner(session, lock)
    } catch (error) {
      closeSync(lock)
      throw error
    }
  }

  private constructor(session: Session, lock: number) {
    this.session = session
    this.publisher = new Publisher(session.repo, session.remotes, session.names, session.log)
    this.#lock = lock
    session.repo.space.isOwner = true
  }

  /** The trees that are open, by the name of their root pointer. */
  get trees(): ReadonlyMap<string, DurableTree> {
    return this.#trees
  }

  /** The writable tree behind a root pointer, opened on first use. */
  tree(name: string): Promise<DurableTree> {
    if (this.#hasLetGo) return Promise.reject(endedError())
    const replacing = this.#replacing.get(name)
    if (replacing !== undefined) return replacing.then(() => this.tree(name))
    let opening = this.#opening.get(name)
    if (opening === undefined) {
      if (this.#isClosing) return Promise.reject(endedError())
      opening = this.#open(name)
      this.#opening.set(name, opening)
      opening.catch(() => this.#opening.delete(name))
    }
    return opening
  }

  /** Runs `change`, which moves or removes a root pointer, with its tree committed and closed. */
  async replaceTree<T>(name: string, change: () => Promise<T>): Promise<T> {
    if (name === this.mountedRoot) {
      throw new CidfsError('EBUSY', `${pathOfRoot(name)} is mounted with --root; run \`cidfs unmount\` first`)
    }
    return this.#whileClosed(name, async (open) => {
      await (open ? open.retire() : commitJournal(this.session, name)).catch((cause) => {
        const cure = `To do without the edits that wait, \`cidfs rm\` their files once ${pathOfRoot(name)} opens`
        throw new CidfsError(errnoOf(cause), `${messageOf(cause)}. ${cure}`, { cause })
      })
      this.#opening.delete(name)
      this.#trees.delete(name)
      const { repo } = this.session
      const rootFile = (): string | undefined => readIfPresent(repo.roots.pathOf(name), repo.disk)?.toString()
      const before = rootFile()
      const result = await change()
      if (before !== undefined && rootFile() === undefined) repo.history.noteEnd(name)
      // Its journal would keep the old tree from collection.
      if (rootFile() !== before) for (const { path } of listJournals(repo, name)) await repo.disk.remove(path)
      return result
    })
  }

  /** Commits what can be replayed of a journal that keeps its tree from opening. */
  salvage(name: string): Promise<readonly Salvaged[]> {
    return this.#whileClosed(name, async (open) => (open ? [] : commitJournal(this.session, name, { salvages: true })))
  }

  /** Nobody can open the tree until `work` ends. It is given the tree if that is open already. */
  async #whileClosed<T>(name: string, work: (open: DurableTree | undefined) => Promise<T>): Promise<T> {
    while (this.#replacing.has(name)) await this.#replacing.get(name)
    if (this.#isClosing || this.#hasLetGo) throw endedError()
    const result = Promise.resolve(this.#opening.get(name)?.catch(() => undefined)).then(work)
    const finish = (): boolean => this.#replacing.delete(name)
    this.#replacing.set(name, result.then(finish, finish))
    return result
  }

  /** Throws if an entry is, or holds, the root of a mount. Writes through that mount would then go nowhere. */
  refuseIfMounted(directory: DirNode, name: Name): void {
    const entry = directory.children.get(name)
    for (const view of this.views) {
      const root = view.table.get(ROOT_ID)
      for (let at = root instanceof DirNode ? root : undefined; at !== undefined; at = at.parent) {
        if (at === entry)
          throw new CidfsError('EBUSY', `${quoteName(name)} is mounted with --root; run \`cidfs unmount\` first`)
      }
    }
  }

  /** Makes the mounts show a change that did not come through them. */
  async entryChanged(directory: DirNode, name: Name): Promise<void> {
    await Promise.all([...this.views].map((view) => view.entryChanged(directory, name)))
  }

  /** Makes every change durable, by the quickest means. */
  async syncAll(): Promise<void> {
    const results = await Promise.allSettled([...this.#trees.values()].map((tree) => tree.sync()))
    for (const result of results) if (result.status === 'rejected') throw result.reason
  }

  /** Gives every change to the system, or gives up waiting for that. It never fails. */
  async handOverAll(): Promise<void> {
    const handing = [...this.#trees.values()].map((tree) => tree.handOver())
    if (handing.length > 0)
      await Promise.race([Promise.allSettled(handing), sleep(HAND_OVER_PATIENCE_MS, 0, { ref: false })])
  }

  async commitAll(): Promise<void> {
    const results = await Promise.allSettled([...this.#trees.values()].map((tree) => tree.commit()))
    for (const result of results) if (result.status === 'rejected') throw result.reason
  }

  /** Moves each root as far as is cheap. It never fails. */
  async checkpointAll(): Promise<void> {
    await Promise.allSettled([...this.#trees.values()].map((tree) => tree.checkpoint()))
  }

  /** One at a time. Without a goal, it frees all that it can. */
  collect(goal?: Goal): Promise<GcResult> {
    if (this.#isClosing || this.#hasLetGo) return Promise.reject(endedError())
    const collecting = this.#collections.then(() => this.#collect(goal))
    this.#collections = collecting.catch(() => {})
    return collecting
  }

  /** Saves every tree, then gives up ownership. If that fails, the process is still the owner. */
  async close(): Promise<void> {
    this.#isClosing = true
    try {
      await Promise.allSettled([this.#collections, ...this.#replacing.values(), ...this.#opening.values()])
      await this.commitAll().catch(async () => {
        await this.syncAll()
        this.session.repo.mayDropPending = true
      })
      await Promise.all([...this.#trees.values()].map((tree) => tree.close()))
      await this.#letGo()
    } finally {
      this.#isClosing = false
    }
  }

  /** For a command. If it cannot save, it fails as a whole, and what it changed is given up. */
  async closeOrAbandon(): Promise<void> {
    await this.close().catch(async (error) => {
      await Promise.all([...this.#trees.values()].map((tree) => tree.abandon()))
      await this.#letGo()
      throw error
    })
  }

  async #letGo(): Promise<void> {
    this.#hasLetGo = true
    await this.publisher.close()
    this.session.repo.space.isOwner = false
    closeSync(this.#lock)
  }

  async #open(name: string): Promise<DurableTree> {
    const { session } = this
    await requireWritable(session, name)
    const durable = await DurableTree.open(session.repo, name, session.treeOptions())
    const label = labelOfRoot(name)
    if (label !== undefined) durable.afterCommit = async () => this.publisher.treeMoved(label)
    durable.tree.isCollecting = this.#isCollecting
    this.#trees.set(name, durable)
    return durable
  }

  async #collect(goal: Goal | undefined): Promise<GcResult> {
    const { collectGarbage } = await import('../repo/gc/collect.js')
    const { repo, dag, settings } = this.session
    this.#setCollecting(true)
    try {
      const options = {
        inUse: () => this.#inUse(),
        ledgers: () => this.#ledgers(),
        reading: () => (goal?.cacheOnly ? Promise.resolve([]) : this.#openFiles()),
        goal,
        historyKeepMs: settings.datastore.historyKeepMs,
        memory: this.#memory,
      }
      if (goal?.cacheOnly || (await this.#moveRoots(goal))) return await collectGarbage(repo, options)
      // The garbage from before may make room for the commit, and the commit makes more garbage.
      const first = await collectGarbage(repo, options)
      if (!(await this.#moveRoots(goal)))
        throw new CidfsError(
          'EIO',
          `gc freed ${first.freedBytes} bytes, but the latest removals cannot be committed; \`cidfs status\` says why`,
        )
      const { removedBlocks, freedBytes, removedVersions, neededBytes } = await collectGarbage(repo, options)
      return {
        removedBlocks: first.removedBlocks + removedBlocks,
        freedBytes: first.freedBytes + freedBytes,
        removedVersions: first.removedVersions + removedVersions,
        neededBytes,
      }
    } finally {
      dag.clearCaches()
      this.#setCollecting(false)
    }
  }

  /** What has been removed stays for as long as the last commit has it. False if a commit fails. */
  async #moveRoots(goal: Goal | undefined): Promise<boolean> {
    for (const name of treesWithChanges(this.session.repo)) await this.tree(name).catch(() => {})
    const move = async (tree: DurableTree): Promise<void> => {
      await tree.tree.foldAll(({ body }) => body.isWorthFolding).catch(() => {})
      // An edited file keeps the old copy of each chunk, and all of any file that it has borrowed from.
      if (goal?.spareBytes === 0) await tree.tree.foldAll().catch(() => {})
      if (goal === undefined) await tree.commit().catch(() => {})
      await tree.checkpoint()
    }
    return (await Promise.allSettled([...this.#trees.values()].map(move))).every(({ status }) => status === 'fulfilled')
  }

  #setCollecting(isCollecting: boolean): void {
    this.#isCollecting = isCollecting
    for (const { tree } of this.#trees.values()) tree.isCollecting = isCollecting
  }

  /** All that the trees need besides their roots. */
  async #inUse(): Promise<Cid[]> {
    const { repo } = this.session
    const cids: Cid[][] = []
    // Before the open ones: a tree that is opened meanwhile has nothing that its journal did not name.
    for (const { tree, path } of listJournals(repo))
      if (!this.#trees.has(tree)) cids.push([...(examine(repo, path)?.trees ?? [])])
    for (const tree of [...this.#trees.values()]) cids.push(await tree.inUse())
    return cids.flat()
  }

  #ledgers(): Cid[] {
    const { repo } = this.session
    const committed = listJournals(repo).map(({ path }) => glimpse(repo, path)?.start?.ledger.cid)
    const present = Array.from(this.#trees.values(), ({ tree }) => (tree.root as DirNode).ledger?.cid)
    return [...committed, ...present].filter((cid) => cid !== undefined)
  }

  async #openFiles(): Promise<Cid[]> {
    const cids: Cid[][] = []
    for (const view of [...this.views]) for (const file of await view.filesInUse()) cids.push(file.parts)
    return cids.flat()
  }
}
