import { randomUUID } from 'node:crypto'
import { join } from 'node:path'
import { CidfsError } from '../../errors.js'
import type { Cid } from '../../ipld/cid.js'
import { multihashOf } from '../../ipld/cid.js'
import { mayHaveLinks } from '../../ipld/links.js'
import type { Repo } from '../../repo/repo.js'
import type { Batch } from './changes.js'
import { JournalFile } from './file.js'
import { DAMAGED, examine, glimpse, journalPath, listJournals } from './find.js'
import type { Start } from './records.js'
import { releaseBatch, type Store, writeBatch } from './write-batch.js'

/** One tree's journal, from each commit to the next. One call at a time, and only for the repo's owner. */
export class Journal {
  /** Undefined until there is a file. */
  start: Start | undefined
  /** Whether the file holds more than its start, or anything that is not whole. */
  hasChanges = false
  file: JournalFile | undefined
  readonly #repo: Repo
  readonly #tree: string
  readonly #store: Store
  #number: number
  /** A file that has a second name as evidence, and must stay as it is. */
  #damaged: JournalFile | undefined

  /** Finds the file that goes on from `root`, and clears away the others. */
  static async open(repo: Repo, tree: string, root: Cid | undefined): Promise<Journal> {
    const { disk, paths, log } = repo
    const found = listJournals(repo, tree).map((name) => ({ ...name, ...glimpse(repo, name.path) }))
    const journal = new Journal(repo, tree, found[0]?.number ?? 0)
    const current = found.find(({ start }) => start?.root === (root ?? null))
    const others = found.filter((other) => other !== current)
    if (current !== undefined) {
      journal.file = new JournalFile(repo, current.path, 'r+')
      journal.start = current.start
      journal.hasChanges = !current.isEmpty
    }
    try {
      if (journal.hasChanges) await journal.file?.reload()
      if (others.length === 0) return journal
      // A process that was killed may have left the root and its journal in the system's memory alone.
      await disk.syncDirectory(paths.roots)
      await journal.file?.sync(journal.file.size)
      for (const { path, isEmpty, start } of others) {
        if (current !== undefined || isEmpty) await disk.remove(path)
        else {
          await disk.rename(path, path + DAMAGED)
          const fault = start ? `does not go on from ${repo.roots.pathOf(tree)}` : 'is damaged at its start'
          log.warn(`${path} ${fault}, so its changes are left out; it is now ${path}${DAMAGED}`)
        }
      }
    } catch (error) {
      journal.close()
      throw error
    }
    return journal
  }

  private constructor(repo: Repo, tree: string, number: number) {
    this.#repo = repo
    this.#tree = tree
    this.#number = number
    const { own, cached } = repo.blocks
    this.#store = {
      // A stored root says nothing of the blocks below it, which may have had to be written again.
      isDurable: ({ cid }) =>
        mayHaveLinks(cid)
          ? own.pending.size + cached.pending.size === 0
          : !own.pending.has(multihashOf(cid)) && !cached.pending.has(multihashOf(cid)),
      sync: repo.blocks.sync,
    }
  }

  get bytes(): number {
    return this.hasChanges ? (this.file?.length ?? 0) : 0
  }

  /** Whether it says no more than the last commit does, and can be added to. */
  get isBare(): boolean {
    try {
      return !this.hasChanges && this.file?.hasSoundStart() !== false
    } catch {
      return false
    }
  }

  /** What collection must keep for this journal, and for any that a failed commit has left. */
  get trees(): Cid[] {
    const others = listJournals(this.#repo, this.#tree).filter(({ path }) => path !== this.file?.path)
    return [this.file?.trees, ...others.map(({ path }) => examine(this.#repo, path)?.trees)].flatMap((cids) => [
      ...(cids ?? []),
    ])
  }

  /** Call it once the file has been read to its end. A damaged one is kept under another name, for `fsck` to report. */
  async reportDamage(): Promise<void> {
    const { file } = this
    if (!file?.isDamaged()) return
    await this.keepAsDamaged()
    this.#repo.log.warn(
      `${file.path} is damaged at byte ${file.length}: the changes from there on are lost; it is kept as ${file.path}${DAMAGED}`,
    )
  }

  async keepAsDamaged(): Promise<void> {
    const { file } = this
    this.#damaged = file
    if (file) await this.#repo.disk.link(file.path, file.path + DAMAGED).catch(() => {})
  }

  /** Makes the file, if there is none yet. */
  async begin(start: Start): Promise<void> {
    if (this.file === undefined) await this.restart(start, { moves: [], nodes: [] }, async () => {})
  }

  /** Hands a batch to the system. `start` is for a journal that has no file yet. */
  async append(batch: Batch, start: Start): Promise<void> {
    try {
      // Replaying an edit reads the directories and chunks around it, which may have just been fetched.
      if (this.#repo.blocks.cached.pending.size > 0) await this.#repo.blocks.cached.sync()
      if (!this.hasChanges && !this.isBare) throw new CidfsError('EIO', `${this.file?.path} is damaged at its start`)
      await this.begin(start)
      this.hasChanges = true
      await writeBatch(this.file as JournalFile, batch, this.#store)
    } finally {
      releaseBatch(batch)
    }
  }

  async sync(): Promise<void> {
    const { file } = this
    if (!this.hasChanges || file === undefined || file.isSynced) return
    await file.sync()
    if (file !== this.#damaged) file.seal()
  }

  /**
   * Begins a new file from a commit whose blocks are durable, and has `moveRoot` make it the one that counts. After a
   * crash either the old root and journal are there, or the new ones.
   */
  async restart(start: Start, batch: Batch, moveRoot: () => Promise<void>): Promise<void> {
    const file = await this.#create()
    try {
      await writeBatch(file, batch, this.#store, start)
      await file.publish(journalPath(this.#repo, this.#tree, ++this.#number))
      await moveRoot()
    } catch (error) {
      file.release()
      // It stays only if the root may have moved to it.
      if (file.path.endsWith('.new') || !this.#mayCount(start)) await this.#remove(file.path).catch(() => {})
      throw error
    }
    this.close()
    this.file = file
    this.start = start
    this.hasChanges = batch.nodes.length > 0
    for (const { path } of listJournals(this.#repo, this.#tree)) {
      if (path !== file.path) await this.#repo.disk.remove(path).catch(() => {})
    }
  }

  close(): void {
    this.file?.release()
    this.file = undefined
  }

  async #remove(path: string): Promise<void> {
    await this.#repo.disk.remove(path)
    await this.#repo.disk.syncDirectory(this.#repo.paths.journals)
  }

  #mayCount({ root }: Start): boolean {
    try {
      return root !== this.start?.root && this.#repo.roots.get(this.#tree) === root
    } catch {
      return true
    }
  }

  #create(): Promise<JournalFile> {
    const path = join(this.#repo.paths.journals, `.${randomUUID()}.new`)
    return this.#repo.space.spending(0, 'save', async () => new JournalFile(this.#repo, path, 'wx+'))
  }
}
