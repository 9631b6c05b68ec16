import { isDeepStrictEqual } from 'node:util'
import { CidfsError, during } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { coalesce } from '../ipld/scheduling.js'
import type { Repo } from '../repo/repo.js'
import type { Debt } from '../repo/space.js'
import { exactRoot } from './exact-root.js'
import { Changes } from './journal/changes.js'
import type { Journal } from './journal/journal.js'
import type { Start } from './journal/records.js'
import { releaseBatch } from './journal/write-batch.js'
import { type Recovered, recoverTree } from './recover.js'
import { Saver } from './saver.js'
import type { Tree, TreeOptions } from './tree.js'

/** A commit copies the edits of busy files to the next journal. Past this much, it folds them first. */
const MAX_CARRIED_BYTES = 16 * 1024 * 1024
const MAX_CARRIED_PIECES = 20_000
/** Writers wait for the fold of at most this many chunks. */
const MAX_STALL_CHUNKS = 16
const MAX_TRIES = 3

/**
 * A writable tree behind one of the repo's root pointers. Only the repo's owner may have one. On disk it is its last
 * commit and a journal of what has happened since.
 */
export class DurableTree {
  readonly tree: Tree
  readonly changes: Changes
  /** What its journal had that could not be replayed in place. */
  readonly salvaged: Recovered['salvaged']
  /** The root as it is on disk. Undefined until the first commit. */
  committed: Cid | undefined
  /** Why the last try to save it failed, if it did. */
  failure: CidfsError | undefined
  /** Called after each commit that moved the root. If it fails, so does the commit, and the next one calls it again. */
  afterCommit: ((cid: Cid) => Promise<void>) | undefined
  readonly #repo: Repo
  readonly #name: string
  readonly #journal: Journal
  readonly #saver: Saver
  readonly #debt = (): Debt => this.tree.debt
  /** The last commit, or what the tree is while nothing has been written to it. */
  #start: Start
  #pristine: Cid | undefined
  #isRecorded = false
  /** Whether the root has moved since `afterCommit` was last called. */
  #isUntold = false
  /** Kept from collection until whoever asked for it has had time to hold it. */
  #lastExact: Cid | undefined
  /** What the last commit copied to its journal. */
  carried = { bytes: 0, pieces: 0 }
  /** Once set, nothing is written for it any more: its files may be another's, and its drafts are gone. */
  #ending: 'saved' | 'abandoned' | undefined
  #queue: Promise<unknown> = Promise.resolve()

  static async open(repo: Repo, name: string, options: TreeOptions, { salvages = false } = {}): Promise<DurableTree> {
    return new DurableTree(repo, name, await recoverTree(repo, name, options, salvages))
  }

  private constructor(repo: Repo, name: string, { tree, journal, start, pristine, salvaged }: Recovered) {
    this.salvaged = salvaged
    this.#repo = repo
    this.#name = name
    this.#journal = journal
    this.#start = start
    this.#pristine = pristine
    this.tree = tree
    this.committed = start.root ?? undefined
    this.#saver = new Saver(this)
    this.changes = new Changes(repo.space, (what) =>
      what === 'edit' ? this.#saver.noteEdit() : this.#saver.saveLater(),
    )
    tree.keeper = {
      recorder: this.changes,
      space: repo.space,
      areDurablyHere: repo.blocks.areDurablyHere,
      commit: this.commit,
      checkpoint: this.checkpoint,
      sync: this.sync,
      handOver: this.handOver,
    }
    repo.space.debts.add(this.#debt)
    // Its tail may be torn, or it names another profile, so nothing is appended to it.
    if (journal.hasChanges || !isDeepStrictEqual(journal.start?.profile ?? tree.profile, tree.profile))
      this.changes.giveUp({ isAllLogged: true })
    if (journal.hasChanges) this.#saver.noteEdit()
  }

  get hasUnsavedChanges(): boolean {
    return this.tree.root.saved === undefined || this.tree.root.saved.cid !== (this.committed ?? this.#pristine)
  }

  get journalBytes(): number {
    return this.#journal.bytes
  }

  /** Makes every edit that ended before the call durable, all or nothing, and returns the root that has them all. */
  readonly commit = coalesce(async (): Promise<Cid> => {
    // On a full disk the commit may fail where the journal does not.
    if (this.#repo.space.room() < 0) await this.#tryAppend(false)
    // The bulk of the work is done first, while edits and syncs go on.
    await this.#reporting(() => this.tree.foldAll())
    for (let tries = 0; tries < MAX_TRIES && this.#wouldStall(); tries++) {
      const cid = await this.#reporting(() => this.tree.track(() => this.#storeExactRoot()))
      if (cid !== undefined) return this.sync().then(() => cid)
      await this.tree.foldAll(({ body }) => body.isFolding).catch(() => {})
    }
    return this.#inTurn(() => this.#commit(false))
  })

  /** The same, but for files that are being edited: the root has them as last folded, and the journal the rest. */
  readonly checkpoint = coalesce(async (): Promise<void> => {
    // What is published has to be a state that the tree really had.
    if (this.afterCommit && (await this.commit().then(Boolean, () => false))) return
    await (this.#carriesMuch() ? this.tree.foldAll().catch(() => {}) : this.foldNewFiles())
    await this.#inTurn(() => this.#commit(true))
  })

  /** Makes every edit that ended before the call durable, with one flush. */
  readonly sync = coalesce((): Promise<void> => this.#append(true))

  /** The same, and if that takes a commit, it waits for no long fold. Its version may then show a new file unfinished. */
  async flush(): Promise<void> {
    // What is published has to be a state that the tree really had.
    if (this.afterCommit) return this.sync()
    if (await this.#tryAppend(true)) this.#saver.noteAppended(true)
    else await this.#inTurn(() => this.#commit(true))
  }

  /** Gives those edits to the system, after which they outlive this process. */
  readonly handOver = coalesce((): Promise<void> => this.#append(false))

  /** Those that were made or renamed since the last version, which would show them as they never were under that name. */
  foldNewFiles(): Promise<void> {
    return this.tree.foldAll((file) => file.places.length > 0 && file.body.isNew).catch(() => {})
  }

  /** Runs several edits with nothing saved between them, unless a program asks for that or they take seconds. */
  together<T>(edits: () => Promise<T>): Promise<T> {
    return this.#saver.pauseFor(edits)
  }

  /** Adds to the history, with no commit. Files that are being edited are as they were last folded. */
  recordVersion(): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#ending) return
      const cid = await this.tree.capture(true, (captured) => {
        this.changes.hasNews = false
        return captured.cid
      })
      await this.#repo.blocks.sync()
      await this.#record(cid)
      this.changes.hasNews ||= !this.#isRecorded
      this.#isRecorded = false
    })
  }

  /** All that it needs, in memory and on disk, of the blocks that were stored before the call. */
  async inUse(): Promise<Cid[]> {
    // A fold that began during the first wait has its own copy of the pieces. The second shows what it made of them.
    return [...(await this.#settledParts()), ...(await this.#settledParts())]
  }

  async #settledParts(): Promise<Cid[]> {
    await this.tree.settle()
    return this.#afterOthers(async () => {
      while (this.tree.frozen) await this.tree.frozen
      return [
        ...this.tree.inMemory(),
        ...this.#journal.trees,
        this.committed ?? this.#pristine,
        this.#lastExact,
        this.#start.ledger.cid,
      ].filter((cid) => cid !== undefined)
    })
  }

  /** Commits, or if that cannot be done makes the journal durable, and stops saving by itself. */
  async close(): Promise<void> {
    await this.#endAfter(() => this.commit().catch(() => this.sync()))
  }

  /** Commits for the last time. */
  retire(): Promise<void> {
    return this.#endAfter(this.commit)
  }

  /** Whoever still has the tree open gets EROFS, since nothing would save their edits. */
  async #endAfter(save: () => Promise<unknown>): Promise<void> {
    this.tree.isReadOnly = true
    try {
      await save()
    } catch (error) {
      this.tree.isReadOnly = this.#ending !== undefined
      throw error
    }
    await this.#end('saved')
  }

  /** Ends it as a crash would. */
  abandon(): Promise<void> {
    return this.#end('abandoned')
  }

  async #end(how: 'saved' | 'abandoned'): Promise<void> {
    this.tree.isReadOnly = true
    await this.#saver.stop()
    await this.#afterOthers(async () => {
      this.#ending ??= how
    })
    this.tree.keeper = undefined
    this.#repo.space.debts.delete(this.#debt)
    this.#journal.close()
    for (const file of this.tree.drafts) if (file.places.length > 0) file.body.draft?.close()
  }

  /** Whether writers have changed so much during the fold that they would wait long for another. */
  #wouldStall(): boolean {
    const { load, profile } = this.tree
    // The pointer of a published tree has to be exact.
    return (
      load.foldBytes > MAX_STALL_CHUNKS * profile.chunkSize &&
      this.afterCommit === undefined &&
      [...this.tree.drafts].some((file) => file.body.isBusy && file.places.length > 0)
    )
  }

  /** It becomes a version, while the root pointer and the journal go on as they are. */
  async #storeExactRoot(): Promise<Cid | undefined> {
    const cid = await exactRoot(this.tree)
    if (cid === undefined) return undefined
    this.#lastExact = cid
    await this.#repo.blocks.sync()
    await this.#record(cid)
    this.#isRecorded = false
    return cid
  }

  #carriesMuch(): boolean {
    const { bufferedBytes, journalBytes, pieces } = this.tree.load
    return bufferedBytes + journalBytes > MAX_CARRIED_BYTES || pieces > MAX_CARRIED_PIECES
  }

  async #append(isDurable: boolean): Promise<void> {
    if (await this.#tryAppend(isDurable)) this.#saver.noteAppended(isDurable)
    else await this.checkpoint()
  }

  /** False if it takes a commit. */
  async #tryAppend(isDurable: boolean): Promise<boolean> {
    const { changes, tree } = this
    // A full chunk that is about to be stored would otherwise be written twice.
    if (tree.load.storing.size > 0) await Promise.all(tree.load.storing)
    return this.#afterOthers(async () => {
      if (this.#ending) return this.#ending === 'saved'
      if ((changes.needsCommit && !changes.isAllLogged) || this.#journal.file?.hasShownDamage) return false
      try {
        if (changes.count > 0) await this.#journal.append(changes.take(), this.#start)
        if (isDurable) await this.#journal.sync()
        return true
      } catch {
        // What is in the file is in doubt now. A commit starts another, and has the last word.
        changes.giveUp()
        return false
      }
    })
  }

  async #commit(isLazy: boolean): Promise<Cid> {
    const { changes, tree } = this
    const { roots, blocks, space } = this.#repo
    if (this.#ending === 'saved' && !this.hasUnsavedChanges) return (this.committed ?? this.#pristine) as Cid
    if (this.#ending) throw new CidfsError('EROFS', 'it has been closed')
    const wasClean = !changes.needsCommit && this.#journal.isBare && this.failure === undefined
    const { cid, ledger, batch, wasLogged } = await tree.capture(isLazy, (captured) => {
      changes.hasNews = false
      return { ...captured, wasLogged: changes.isAllLogged, batch: changes.takeAtCommit(captured.left) }
    })
    try {
      const hasMoved = cid !== (this.committed ?? this.#pristine) || this.failure !== undefined
      const start = { root: hasMoved ? cid : this.#start.root, ledger, profile: tree.profile }
      if (
        wasClean &&
        !hasMoved &&
        batch.nodes.length === 0 &&
        JSON.stringify(ledger) === JSON.stringify(this.#start.ledger)
      ) {
        if (!this.#isRecorded && this.committed) await this.#record(cid)
        return cid
      }
      await blocks.sync()
      // Otherwise a crash would leave only a journal of a root that never was, which looks like damage.
      if (batch.nodes.length > 0) await this.#journal.begin(this.#start)
      await this.#journal.restart(start, batch, async () => (hasMoved ? roots.point(this.#name, cid) : undefined))
      this.#start = start
      this.#lastExact = undefined
      this.carried = { bytes: this.#journal.bytes, pieces: tree.load.pieces }
      this.committed = start.root ?? undefined
      if (hasMoved) await this.#record(cid)
      this.#isUntold ||= hasMoved
      if (this.#isUntold && batch.nodes.length === 0) {
        await this.afterCommit?.(cid)
        this.#isUntold = false
      }
      this.failure = undefined
      space.restore({ mayShrink: true })
      return cid
    } catch (error) {
      changes.giveUp({ isAllLogged: wasLogged && changes.isAllLogged })
      throw error
    } finally {
      releaseBatch(batch)
    }
  }

  /** On a full disk the version waits for the next commit. */
  async #record(cid: Cid): Promise<void> {
    this.#isRecorded = await this.#repo.history.record(this.#name, cid).then(
      () => true,
      () => false,
    )
  }

  #afterOthers<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#queue.then(work)
    this.#queue = result.catch(() => {})
    return result
  }

  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    return this.#afterOthers(() => this.#reporting(work))
  }

  async #reporting<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work()
    } catch (error) {
      const failure = during(`cannot commit ${this.#name}`, error)
      if (failure.message !== this.failure?.message) this.tree.log.warn(failure.message)
      this.failure = failure
      this.#saver.saveLater()
      throw failure
    }
  }
}
