// Between the trie of hard-linked names and the tables that directories store.
import { getHeapStatistics } from 'node:v8'
import { CidfsError } from '../errors.js'
import type { Ref } from '../ipld/dag-pb.js'
import type { StoredAttrs } from '../unixfs/attrs.js'
import { hasHardLinks, LostTable, loadTable, MAX_INLINE_TABLE_BYTES, UnusableTable } from '../unixfs/hard-link-table.js'
import { TableWriter } from '../unixfs/hard-link-writer.js'
import { isPosixName, type Name, quoteName } from '../unixfs/name.js'
import type { StoredDirectory } from '../unixfs/node.js'
import type { DirNode } from './directory.js'
import { HardLinks, type LinkGroup, type LinkPath, namesOf, stepsUnder } from './hard-links.js'
import type { Tree } from './tree.js'

/** Each table is bounded, but not how many a stranger can have read. This much of the heap is kept from them. */
const SPARE_HEAP = 0.4
const STEPS_PER_HEAP_CHECK = 20_000

/** The names in a directory's table. One that is malformed or past a limit has none, so its files can still be read. */
export async function readLinks(tree: Tree, directory: StoredDirectory): Promise<HardLinks> {
  try {
    return await linksOf(tree, directory)
  } catch (error) {
    if (!(error instanceof UnusableTable)) throw error
    tree.log.warn(`${error.message}; its names are shown as separate files`)
    return Object.assign(new HardLinks(), { lostTables: error instanceof LostTable ? 1 : 0 })
  }
}

async function linksOf(tree: Tree, directory: StoredDirectory): Promise<HardLinks> {
  const { records, limits } = await loadTable(tree.dag, directory)
  const links = new HardLinks()
  let checkedAt = 0
  for (const record of records) {
    // Its steps are counted before any is made, since one record alone could hold far too many.
    const paths: Name[][] = []
    let before: Name[] = []
    let steps = 0
    for (const path of new Set(record)) {
      const names = path.split('/', limits.names + 1)
      if (!names.every(isPosixName)) continue
      const shared = names.findIndex((name, at) => name !== before[at])
      steps += names.length - Math.max(shared, 0)
      if (steps > limits.names) break
      // Sharing the strings keeps many names below one deep directory small.
      for (let at = 0; at < shared; at++) names[at] = before[at] as Name
      paths.push(names)
      before = names
    }
    if (steps <= limits.names) links.addRecord(paths)
    if (Math.max(steps, links.steps) > limits.names) {
      throw new UnusableTable(directory, `it lists more than ${limits.names} names and directories`)
    }
    if (links.steps > checkedAt + STEPS_PER_HEAP_CHECK) {
      checkHeap()
      checkedAt = links.steps
    }
    const pause = tree.pace()
    if (pause) await pause
  }
  return links
}

function checkHeap(): void {
  const { used_heap_size: used, heap_size_limit: limit } = getHeapStatistics()
  if (used > limit * (1 - SPARE_HEAP)) throw new CidfsError('ENOMEM', 'there is no memory for more hard links')
}

/**
 * Before an edit at or below a directory whose table is lost. The table may come back, so no journal may have such an
 * edit, and one that has it was written before the loss.
 */
export function noteEditOfLostTable(directory: DirNode): void {
  const { replays, keeper } = directory.tree
  if (replays === 'exactly')
    throw new CidfsError('EIO', `the table of hard links in ${quoteName(`/${directory.path.join('/')}`)} is lost`)
  keeper?.recorder.moved(() => undefined)
}

/** A directory's attributes with its table as it is now, never as it was read. Adds to `changes` what that takes. */
export async function withTable(
  directory: DirNode,
  base: StoredDirectory | undefined,
  changes: Map<Name, Ref | undefined>,
): Promise<StoredAttrs> {
  const { tree, stored } = directory
  const oldEntry = base?.attrs.posix?.hardLinksEntry
  if (oldEntry !== undefined && !changes.has(oldEntry) && !(await directory.checks.isInLostShard(oldEntry)))
    changes.set(oldEntry, undefined)
  const step = directory.linkStep()
  const table = step && (await LinkTable.of(step, tree.pace))
  const { user } = tree.lens
  const posix = { ...(stored.posix ?? user), hardLinks: undefined, hardLinksEntry: undefined }
  if (table && table.size > MAX_INLINE_TABLE_BYTES) {
    const hardLinksEntry = await directory.checks.tableEntry()
    changes.set(hardLinksEntry, await table.store(tree.dag, tree.profile))
    return { ...stored, posix: { ...posix, hardLinksEntry } }
  }
  const hardLinks = table?.inline()
  if (hardLinks) return { ...stored, posix: { ...posix, hardLinks } }
  if (stored.posix === undefined || base === undefined || !hasHardLinks(base)) return stored
  // An owner that was stored only because a table cannot be without one goes with the table.
  const { mode, mtime, posix: old } = stored
  const wasForTable =
    (mode ?? mtime ?? old.xattrs ?? old.unknown) === undefined && old.uid === user.uid && old.gid === user.gid
  return { ...stored, posix: wasForTable ? undefined : posix }
}

/** A directory's table, kept so that a change to one file costs only that file's record. */
export class LinkTable {
  readonly writer = new TableWriter()
  /** Files whose names below the directory have changed since. */
  readonly changed = new Set<LinkGroup>()
  readonly #keys = new Map<LinkGroup, Name>()

  /** The table of the directory at a step, up to date. It depends on nothing outside the directory. */
  static async of(top: LinkPath, pace: Tree['pace']): Promise<TableWriter> {
    const changed = [...(top.table?.changed ?? [])]
    const files = new Map<LinkGroup, LinkPath[]>()
    // A file with many names elsewhere must not cost each of its directories as many.
    if (top.table && changed.reduce((sum, { names }) => sum + names.size, 0) <= top.count) {
      top.table.changed.clear()
      for (const group of changed) {
        files.set(group, [...group.names])
        top.table.#delete(group)
      }
    } else {
      top.table = new LinkTable()
      for (const step of (top.children?.size ?? 0) > 1 ? stepsUnder(top) : []) {
        if (step.group && !files.get(step.group)?.push(step)) files.set(step.group, [step])
      }
    }
    const { table } = top
    for (const [group, steps] of files) {
      const paths = steps.map((step) => namesOf(step, top)).filter((names) => names !== undefined)
      if (paths.some(([entry]) => entry !== paths[0]?.[0])) {
        table.#keys.set(group, table.writer.add(paths.map((names) => names.join('/'))))
      }
      const pause = pace()
      if (pause) await pause
    }
    return table.writer
  }

  #delete(group: LinkGroup): void {
    const key = this.#keys.get(group)
    if (key !== undefined) this.writer.delete(key)
    this.#keys.delete(group)
  }
}
