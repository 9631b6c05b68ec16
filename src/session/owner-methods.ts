// What commands can ask of the repo's owner, whether that is a running mount or themselves.
import { setTimeout as sleep } from 'node:timers/promises'
import { CidfsError } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { DirNode } from '../mfs/directory.js'
import { graft, removeTree, rename } from '../mfs/entries.js'
import type { Salvaged } from '../mfs/journal/salvage.js'
import { makeDirectories, withNodeAt } from '../mfs/paths.js'
import { nodesUnder } from '../mfs/places.js'
import type { Tree } from '../mfs/tree.js'
import { pathOfRoot } from '../names/own-records.js'
import type { GcResult, Goal } from '../repo/gc/collect.js'
import { whileHolding } from '../repo/lease.js'
import { type Name, quoteName } from '../unixfs/name.js'
import { commitPath } from './commit-path.js'
import { call } from './control.js'
import { type HistoryMethods, historyMethods } from './history-methods.js'
import { type KeyMethods, keyMethods } from './key-methods.js'
import { requireWritable } from './key-trees.js'
import { Owner } from './owner.js'
import type { Session } from './session.js'
import { ownerSocket } from './sockets.js'

const RETRY_MS = 25
const ANNOUNCE_WAIT_MS = 2000

/** An entry of a writable tree. `root` names the tree's root pointer, in which a key may have any spelling. */
export interface Target {
  readonly root: string
  readonly names: readonly Name[]
}

function split({ root, names }: Target): [parents: readonly Name[], name: Name] {
  const name = names.at(-1)
  if (name === undefined)
    throw new CidfsError('EINVAL', `name an entry below ${pathOfRoot(root)}, not ${pathOfRoot(root)} itself`)
  return [names.slice(0, -1), name]
}

const quoteTarget = ({ root, names }: Target): string => quoteName([pathOfRoot(root), ...names].join('/'))

function alreadyExists(target: Target): CidfsError {
  const cure = 'choose another name, end the path with / to go inside it, or replace it with --force'
  return new CidfsError('EEXIST', `${quoteTarget(target)} already exists; ${cure}`)
}

/** A commit can fail where the journal still has room. */
const save = async ({ keeper }: Tree): Promise<unknown> => keeper?.commit().catch(keeper.sync)

/** Makes the directory if it is missing, runs `edit` on it, and commits. */
async function editDirectory(
  owner: Owner,
  root: string,
  names: readonly Name[],
  edit: (directory: DirNode) => Promise<void>,
): Promise<void> {
  const { tree } = await owner.tree(await requireWritable(owner.session, root))
  const directory = await makeDirectories(tree, names, (parent, made) => owner.entryChanged(parent, made))
  await edit(directory).finally(() => directory.release())
  await save(tree)
}

/** Runs `use` on the directory of an entry that must exist. The entry itself is not loaded. */
async function withEntry(
  owner: Owner,
  target: Target,
  use: (directory: DirNode, name: Name) => Promise<void>,
): Promise<void> {
  const [parents, name] = split(target)
  const { tree } = await owner.tree(await requireWritable(owner.session, target.root))
  await withNodeAt(tree, parents, async (node) => {
    if (node instanceof DirNode && (await node.has(name))) return use(node, name)
    throw new CidfsError('ENOENT', `there is no ${quoteTarget(target)}`)
  })
}

/** Runs an edit that removes or replaces an entry. The state from before is a version, so that it can be undone. */
async function removing(owner: Owner, directory: DirNode, name: Name, edit: () => Promise<unknown>): Promise<void> {
  // Removing has to work on a full disk, where the commit may not.
  const { keeper } = directory.tree
  await keeper
    ?.commit()
    .catch(keeper.checkpoint)
    .catch(() => {})
  owner.refuseIfMounted(directory, name)
  const nodes = nodesUnder(directory, name)
  await edit()
  for (const view of owner.views) view.attributesChanged(nodes)
}

export interface OwnerMethods extends KeyMethods, HistoryMethods {
  /** Commits a tree and returns its root. */
  commit(root: string): Promise<Cid>
  /** The same for a reader of one path, to whom a file elsewhere that cannot be stored is of no account. */
  commitPath(target: Target): Promise<Cid>
  /** Brings the roots of the open trees up to date, but for the edits of busy files, which are in the journals. */
  checkpoint(nothing: undefined): Promise<void>
  /** Makes missing parents. The caller holds a lease on the CID. */
  graft(request: Target & { cid: Cid; replace: boolean }): Promise<void>
  /** Throws what `graft` would if the name is taken. */
  checkFree(target: Target): Promise<void>
  makeDirectory(target: Target): Promise<void>
  rename(request: { from: Target; to: Target; replace: boolean }): Promise<void>
  remove(target: Target): Promise<void>
  collect(goal: Goal | undefined): Promise<GcResult>
  /** Replays what it can of a journal that keeps its tree from opening. */
  salvage(root: string): Promise<readonly Salvaged[]>
}

export const ownerMethods = (owner: Owner): OwnerMethods => ({
  ...keyMethods(owner),
  ...historyMethods(owner),

  commit: (root) => ownerMethods(owner).commitPath({ root, names: [] }),

  async commitPath({ root, names }) {
    const cid = await commitPath(await owner.tree(root), names)
    // An untouched tree has no commit, and its empty directory may not be in the index yet.
    await owner.session.repo.blocks.sync()
    return cid
  },

  checkpoint: () => owner.checkpointAll(),

  graft: (request) =>
    whileHolding(owner.session.repo, async (hold) => {
      const [parents, name] = split(request)
      // The caller's lease ends if it is killed, and this goes on.
      await hold(request.cid)
      await editDirectory(owner, request.root, parents, async (directory) => {
        if (!request.replace && (await directory.has(name))) throw alreadyExists(request)
        const edit = (): Promise<void> => graft(directory, name, request.cid, { replace: request.replace })
        await (request.replace ? removing(owner, directory, name, edit) : edit())
        await owner.entryChanged(directory, name)
      })
    }),

  async checkFree(target) {
    const [parents, name] = split(target)
    const parent = await (await owner.tree(await requireWritable(owner.session, target.root))).tree.find(parents)
    try {
      if (parent instanceof DirNode && (await parent.has(name))) throw alreadyExists(target)
    } finally {
      parent?.release()
    }
  },

  makeDirectory: ({ root, names }) => editDirectory(owner, root, names, async () => {}),

  async rename({ from, to, replace }) {
    const [toParents, newName] = split(to)
    // Refused before any parent is made.
    if ((await requireWritable(owner.session, from.root)) !== (await requireWritable(owner.session, to.root))) {
      throw new CidfsError('EXDEV', `${quoteTarget(to)} is in another tree; copy and remove instead`)
    }
    if (from.names.every((name, at) => name === toParents[at])) {
      throw new CidfsError('EINVAL', `${quoteTarget(from)} cannot be moved into itself`)
    }
    await withEntry(owner, from, (source, name) =>
      editDirectory(owner, to.root, toParents, async (target) => {
        const edit = (): Promise<void> => rename(source, name, target, newName, replace ? 'replace' : 'noReplace')
        await (replace ? removing(owner, target, newName, edit) : edit())
        await Promise.all([owner.entryChanged(source, name), owner.entryChanged(target, newName)])
      }),
    )
  },

  remove: (target) =>
    withEntry(owner, target, async (directory, name) => {
      await removing(owner, directory, name, () => removeTree(directory, name))
      await owner.entryChanged(directory, name)
      await save(directory.tree)
    }),

  collect: (goal) => owner.collect(goal),

  salvage: (root) => owner.salvage(root),
})

/** Becomes the owner, or returns what `askRunning` gets from a mount that is. A command that is, is waited for. */
export async function reachOwner<T>(
  session: Session,
  askRunning: (socket: string) => Promise<{ result: T } | undefined>,
  patienceMs = Infinity,
): Promise<Owner | { result: T }> {
  for (let waited = 0; ; waited += RETRY_MS) {
    const reached = Owner.tryAcquire(session) ?? (await askRunning(ownerSocket(session.repo.paths)))
    if (reached !== undefined) return reached
    if (waited >= patienceMs) throw new CidfsError('EBUSY', 'another cidfs command is using this repo')
    if (waited === ANNOUNCE_WAIT_MS) session.log.warn('waiting for another cidfs command to finish with this repo')
    await sleep(RETRY_MS)
  }
}

export async function askOwner<M extends keyof OwnerMethods>(
  session: Session,
  method: M,
  argument: Parameters<OwnerMethods[M]>[0],
  { patienceMs = Infinity } = {},
): Promise<Awaited<ReturnType<OwnerMethods[M]>>> {
  type Result = Awaited<ReturnType<OwnerMethods[M]>>
  // The owner has to see what this process has stored.
  if (method !== 'collect') await session.repo.blocks.sync()
  const reached = await reachOwner(session, (socket) => call<Result>(socket, method, argument), patienceMs)
  if (!(reached instanceof Owner)) return reached.result
  try {
    const result = (await ownerMethods(reached)[method](argument as never)) as Result
    // No mount is running that would publish the change later.
    await reached.publisher.settle()
    return result
  } finally {
    await reached.closeOrAbandon()
  }
}
