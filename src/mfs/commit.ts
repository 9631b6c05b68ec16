import { CidfsError, during, messageOf } from '../errors.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import { coalesce } from '../ipld/scheduling.js'
import type { Repo } from '../repo/repo.js'
import { DirNode } from './directory.js'
import { Tree, type TreeOptions } from './tree.js'

/** Leaves a second for the commit itself, within the five that are promised. */
const COMMIT_DELAY_MS = 4000

/** A writable tree behind one of the repo's root pointers. Only the repo's owner may have one. */
export class DurableTree {
  readonly tree: Tree
  /** The root as it is on disk. Undefined until the first commit. */
  committed: Cid | undefined
  /** Why the last commit failed, if it did. */
  failure: CidfsError | undefined
  /** Called after each commit that moved the root. If it fails, so does the commit, and the next one calls it again. */
  afterCommit: ((cid: Cid) => Promise<void>) | undefined
  readonly #repo: Repo
  readonly #name: string
  /** What the tree is while nothing has been written to it. */
  #pristine: Cid | undefined
  #timer: NodeJS.Timeout | undefined
  #isClosed = false

  /** Fails rather than show an empty tree when the root cannot be read. */
  static async open(repo: Repo, name: string, options: TreeOptions): Promise<DurableTree> {
    const cid = repo.roots.get(name)
    const claimSpace = (bytes: number): void => {
      if (!repo.space.tryClaim(bytes)) throw repo.space.full()
    }
    try {
      const tree = await Tree.open({ ...options, claimSpace }, cid)
      if (!(tree.root instanceof DirNode)) throw new CidfsError('ENOTDIR', 'it is not a directory')
      const durable = new DurableTree(repo, name, tree, cid)
      if (cid === undefined) durable.#pristine = (await tree.snapshot()).cid
      return durable
    } catch (cause) {
      if (cid === undefined) throw cause
      const cure =
        'Run `cidfs fsck --repair`, or bring it back with `cidfs car import`, --kubo or --gateway. ' +
        `To start from an empty tree instead, move ${repo.roots.pathOf(name)} away`
      throw new CidfsError('EIO', `cannot read ${formatCid(cid)}, the root of ${name} (${messageOf(cause)}). ${cure}`)
    }
  }

  private constructor(repo: Repo, name: string, tree: Tree, committed: Cid | undefined) {
    this.#repo = repo
    this.#name = name
    this.tree = tree
    this.committed = committed
    tree.onDirty = () => this.#commitSoon()
    tree.commit = this.commit
    repo.space.debts.add(() => tree.bufferedBytes)
    if (committed !== undefined) void repo.history.record(name, committed).catch(() => {})
  }

  get hasUnsavedChanges(): boolean {
    return this.tree.root.saved === undefined || this.tree.root.saved.cid !== (this.committed ?? this.#pristine)
  }

  /** Makes every edit that ended before the call durable, all or nothing, and returns the root. */
  readonly commit = coalesce(async (): Promise<Cid> => {
    clearTimeout(this.#timer)
    this.#timer = undefined
    try {
      const { cid } = await this.tree.snapshot()
      if (cid !== (this.committed ?? this.#pristine) || this.failure) {
        await this.#repo.roots.set(this.#name, cid)
        this.committed = cid
        await this.#repo.history.record(this.#name, cid).catch(() => {})
        await this.afterCommit?.(cid)
      }
      this.failure = undefined
      return cid
    } catch (error) {
      const failure = during(`cannot commit ${this.#name}`, error)
      if (failure.message !== this.failure?.message) this.tree.log.warn(failure.message)
      this.failure = failure
      this.#commitSoon()
      throw failure
    }
  })

  /** Makes every edit that ended before the call durable. */
  async sync(): Promise<void> {
    await this.commit()
  }

  /** Commits, and stops committing by itself. */
  async close(): Promise<void> {
    this.#isClosed = true
    await this.commit()
  }

  /** Commits for the last time. Whoever still has the tree open gets EROFS, since nothing would save their writes. */
  async retire(): Promise<void> {
    this.tree.isReadOnly = true
    try {
      await this.commit()
    } catch (error) {
      this.tree.isReadOnly = false
      throw error
    }
    this.#isClosed = true
    this.tree.commit = undefined
    clearTimeout(this.#timer)
  }

  #commitSoon(): void {
    if (!this.#isClosed) this.#timer ??= setTimeout(() => this.commit().catch(() => {}), COMMIT_DELAY_MS)
  }
}
