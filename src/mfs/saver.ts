import { messageOf } from '../errors.js'
import type { DurableTree } from './commit.js'
import type { FileNode } from './file.js'

const MiB = 1024 * 1024
/** Leaves a second for the work itself, within the five that are promised. */
const SAVE_AFTER_MS = 4000
/** How long a file is left alone before it is folded: one that was written from empty, and any other. */
const QUIET_MS = { fresh: 25, edited: 3000 }
const LOOK_AT_EDITED_MS = 250
const SAVE_AFTER_FOLD_MS = 500
/** How long the tree is left alone before its changes go to the system: few of them, and many. */
const IDLE_MS = { few: 1, many: 100 }
/** What may go so soon, since it is then written twice. */
const EARLY = { bytes: MiB / 4, bytesPerMs: 1024, bytesPerChange: 256 }
/** A journal is folded at a share of what folding will store, within these bounds. */
const JOURNAL = { minBytes: 32 * MiB, maxBytes: 512 * MiB, share: 1 / 4, pieces: 100_000 }
/** With this much in the journal, a burst of other changes is added to it rather than force a commit. */
const WORTH_KEEPING_BYTES = 4 * MiB
const QUICK_FOLD_BYTES = 32 * MiB
const BURST_CHANGES = 2000

/** Decides when a tree is saved unasked: handed to the system, made durable, folded and committed. */
export class Saver {
  readonly #durable: DurableTree
  readonly #timers = new Map<string, { readonly timer: NodeJS.Timeout; readonly dueAt: number }>()
  readonly #running = new Map<string, Promise<void>>()
  #editedAt = 0
  #early = { bytes: EARLY.bytes, at: 0 }
  #paused: Promise<unknown> | undefined
  #isStopped = false

  constructor(durable: DurableTree) {
    this.#durable = durable
  }

  noteEdit(): void {
    const { tree, changes, journalBytes } = this.#durable
    this.#editedAt = performance.now()
    if (!this.#timers.has('idle')) this.#after('idle', IDLE_MS.few, () => this.#handOverIfIdle())
    this.saveLater()
    if (tree.drafts.size > 0) this.#after('fold', QUIET_MS.fresh, () => this.#foldQuiet())
    const isBurst = changes.count > BURST_CHANGES && journalBytes > WORTH_KEEPING_BYTES
    if (isBurst) this.#after('burst', 0, this.#durable.handOver)
  }

  noteAppended(isDurable: boolean): void {
    const { tree, journalBytes, carried, afterCommit, failure } = this.#durable
    const bound = Math.min(Math.max(tree.load.foldBytes * JOURNAL.share, JOURNAL.minBytes), JOURNAL.maxBytes)
    // Counted from what the last commit could not fold, which the next would only copy again.
    const isLong =
      journalBytes - carried.bytes > Math.max(bound, carried.bytes) ||
      tree.load.pieces - carried.pieces > JOURNAL.pieces
    if (isLong && !failure) this.#after('shorten', 0, this.#durable.checkpoint)
    // Whoever syncs a tree that is published is waiting to see it.
    if (isDurable && afterCommit && !failure && tree.drafts.size === 0 && journalBytes > 0)
      this.#after('save', 0, () => this.#save())
  }

  saveLater(): void {
    if (!this.#timers.has('save')) this.#after('save', SAVE_AFTER_MS, () => this.#save())
  }

  /** Starts nothing unasked until `work` ends, or until other programs' edits have to be saved. */
  async pauseFor<T>(work: () => Promise<T>): Promise<T> {
    const running = work()
    let timer: NodeJS.Timeout | undefined
    const due = new Promise((resolve) => {
      timer = setTimeout(resolve, SAVE_AFTER_MS)
    })
    const ends = Promise.race([running, due])
    const paused: Promise<unknown> = Promise.allSettled([ends]).then(() => {
      clearTimeout(timer)
      if (this.#paused === paused) this.#paused = undefined
    })
    this.#paused ??= paused
    return running
  }

  async stop(): Promise<void> {
    this.#isStopped = true
    for (const { timer } of this.#timers.values()) clearTimeout(timer)
    await Promise.all(this.#running.values())
  }

  async #handOverIfIdle(): Promise<void> {
    const { tree, changes, handOver } = this.#durable
    if (changes.isEmpty) return
    const now = performance.now()
    const early = Math.min(EARLY.bytes, this.#early.bytes + (now - this.#early.at) * EARLY.bytesPerMs)
    const bytes = changes.needsCommit ? Infinity : tree.load.bufferedBytes + changes.count * EARLY.bytesPerChange
    const idleMs = bytes <= early ? IDLE_MS.few : IDLE_MS.many
    const waitMs = this.#editedAt + idleMs - now
    if (waitMs > 0) return this.#after('idle', waitMs, () => this.#handOverIfIdle())
    this.#early = { bytes: Math.max(0, early - bytes), at: now }
    await handOver()
  }

  /** Folding may take long, and the five seconds must not wait for it. */
  async #save(): Promise<void> {
    const durable = this.#durable
    const flushLater = (): void =>
      this.#after('flush', SAVE_AFTER_MS, () => {
        flushLater()
        return durable.flush()
      })
    flushLater()
    try {
      if (durable.tree.load.foldBytes > QUICK_FOLD_BYTES) await durable.flush().catch(() => {})
      await this.#foldAndCommit()
    } finally {
      this.#cancel('flush')
    }
  }

  async #foldAndCommit(): Promise<void> {
    const durable = this.#durable
    await durable.foldNewFiles()
    const hasBusyFiles = [...durable.tree.drafts].some((file) => file.body.isBusy && file.places.length > 0)
    if (durable.afterCommit || durable.failure || !hasBusyFiles) return durable.checkpoint().catch(durable.sync)
    await durable.sync()
    if (durable.changes.hasNews) await durable.recordVersion()
    if (durable.tree.drafts.size > 0) this.#after('fold', 0, () => this.#foldQuiet())
  }

  async #foldQuiet(): Promise<void> {
    const { tree } = this.#durable
    const quietMs = (file: FileNode): number => (file.body.isFresh ? QUIET_MS.fresh : QUIET_MS.edited)
    let nextMs = Infinity
    for (const file of [...tree.drafts]) {
      if (this.#isStopped) return
      const { isFresh } = file.body
      // The content of a removed file is stored only to let go of its journal.
      if (file.places.length === 0 && !file.body.draft?.hasJournalPieces) continue
      if (performance.now() - file.body.editedAt < quietMs(file))
        nextMs = Math.min(nextMs, isFresh ? QUIET_MS.fresh : LOOK_AT_EDITED_MS)
      else if (isFresh) await this.#fold(file)
      // By itself, since it may take long.
      else this.#after('foldEdited', 0, () => this.#foldEdited())
    }
    if (nextMs < Infinity) this.#after('fold', nextMs, () => this.#foldQuiet())
  }

  async #foldEdited(): Promise<void> {
    const { tree } = this.#durable
    const costOf = ({ body }: FileNode): number => body.draft?.foldBytes ?? 0
    for (const file of [...tree.drafts].sort((a, b) => costOf(a) - costOf(b))) {
      if (this.#isStopped || performance.now() - file.body.editedAt < QUIET_MS.edited) continue
      if (file.places.length > 0 || file.body.draft?.hasJournalPieces) await this.#fold(file)
      this.#after('save', SAVE_AFTER_FOLD_MS, () => this.#save())
    }
  }

  async #fold(file: FileNode): Promise<void> {
    const { tree } = this.#durable
    try {
      await file.hold().body.fold()
      if (file.places.length > 0 && !tree.drafts.has(file)) await file.save()
    } catch (error) {
      // Its edits stay in the journal. Whoever asks for its CID is told why.
      tree.log.debug(`cannot fold a file: ${messageOf(error)}`)
      file.body.editedAt = performance.now() + SAVE_AFTER_MS
      file.body.isFresh = false
    } finally {
      file.release()
    }
    const pause = tree.pace()
    if (pause) await pause
  }

  #cancel(job: string): void {
    clearTimeout(this.#timers.get(job)?.timer)
    this.#timers.delete(job)
  }

  /** Runs a job within a delay, and never beside itself. Its failure has been reported by the tree. */
  #after(job: string, delayMs: number, work: () => Promise<unknown>): void {
    const dueAt = performance.now() + delayMs
    const set = this.#timers.get(job)
    if (this.#isStopped || (set !== undefined && set.dueAt <= dueAt)) return
    clearTimeout(set?.timer)
    const run = (): void => {
      const wait = this.#paused ?? this.#running.get(job)
      if (wait) return void wait.then(run)
      if (this.#timers.get(job)?.timer !== timer) return
      this.#timers.delete(job)
      if (this.#isStopped) return
      const finish = (): void => void this.#running.delete(job)
      this.#running.set(job, work().then(finish, finish))
    }
    const timer = setTimeout(run, delayMs)
    this.#timers.set(job, { timer, dueAt })
  }
}
