import type { Attributes } from '../attribs/attributes.js'
import { showAttributes } from '../attribs/schema.js'
import { during } from '../errors.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import { mapAhead } from '../ipld/scheduling.js'
import type { TreeOptions } from '../mfs/tree.js'
import { withPath } from '../session/locate.js'
import type { Session } from '../session/session.js'
import { type ChangedEntry, changedEntries } from '../unixfs/directory-diff.js'
import { isPosixName, type Name, nameToText, quoteName } from '../unixfs/name.js'
import { isDirectory, loadNode, type StoredDirectory, type StoredNode } from '../unixfs/node.js'
import { isSameContent } from '../unixfs/same-content.js'
import { describeAttributes, type NodeFacts, viewOptions } from './describe.js'

const PARALLEL_ENTRIES = 16

/** Added, deleted, modified in content or type, or changed in attributes alone. */
export type ChangeKind = 'A' | 'D' | 'M' | 'P'

export interface StoredChange {
  readonly kind: ChangeKind
  /** Relative to the two trees. Their own tops are `.`. */
  readonly path: Name
  readonly before: Cid | undefined
  readonly after: Cid | undefined
}

/** An element of what `cidfs diff --json` prints. */
export interface Change {
  readonly kind: ChangeKind
  /** Relative to the two trees, whose tops are `.`. Bytes that are not UTF-8 are U+FFFD. */
  readonly path: string
  readonly old: NodeFacts | null
  readonly new: NodeFacts | null
}

export type DiffOptions = Pick<TreeOptions, 'dag' | 'lens' | 'log'>

/** Two directories that are yet to be compared. `prefix` is their path and a slash. */
interface Descent {
  readonly prefix: Name
  readonly before: StoredDirectory
  readonly after: StoredDirectory
}

interface Compared {
  readonly path: Name
  readonly change?: StoredChange | undefined
  readonly descent?: Descent | undefined
}

/** Runs `use` on the differences between two paths, which collection leaves alone meanwhile. */
export function withDiff<T>(
  session: Session,
  [a, b]: readonly [string, string],
  use: (changes: AsyncGenerator<StoredChange>) => Promise<T>,
): Promise<T> {
  return withPath(session, a, (before) =>
    withPath(session, b, (after) => use(diffTrees(viewOptions(session), before.cid, after.cid))),
  )
}

/** In the byte order of paths, as the lens shows the trees. It loads nothing that they share, and nothing early. */
export async function* diffTrees(options: DiffOptions, before: Cid, after: Cid): AsyncGenerator<StoredChange> {
  if (before === after) return
  const top = await compare(options, '', { name: '.', before, after })
  if (top.change) yield top.change
  // A stack, since trees can be deeper than the call stack.
  const levels = top.descent ? [stepsIn(options, { ...top.descent, prefix: '' })] : []
  for (let level = levels.at(-1); level !== undefined; level = levels.at(-1)) {
    const { done, value } = await level.next()
    if (done) levels.pop()
    else if ('kind' in value) yield value
    else levels.push(stepsIn(options, value))
  }
}

async function* stepsIn(
  options: DiffOptions,
  { prefix, before, after }: Descent,
): AsyncGenerator<StoredChange | Descent> {
  const all = await changedEntries(options.dag, before, after).catch((error) => {
    throw during(`cannot list ${quoteName(prefix || '.')}`, error)
  })
  const entries = all.filter(({ name }) => {
    if (!isPosixName(name))
      options.log.warn(`${quoteName(prefix + name)} differs, and is left out: POSIX cannot name it`)
    return isPosixName(name)
  })
  // What is in `a/` sorts after `a.txt`, so a descent waits its turn. Those that wait are in descending order.
  const waiting: Descent[] = []
  for await (const { path, change, descent } of mapAhead(entries, PARALLEL_ENTRIES, (entry) =>
    compare(options, prefix, entry),
  )) {
    while ((waiting.at(-1)?.prefix ?? path) < path) yield waiting.pop() as Descent
    if (change) yield change
    if (descent) waiting.push(descent)
  }
  yield* waiting.reverse()
}

async function compare(options: DiffOptions, prefix: Name, { name, before, after }: ChangedEntry): Promise<Compared> {
  const path = prefix + name
  if (before === undefined || after === undefined)
    return { path, change: { kind: before ? 'D' : 'A', path, before, after } }
  try {
    const [a, b] = await Promise.all([loadNode(options.dag, before), loadNode(options.dag, after)])
    const kind = await kindOfChange(options, a, b)
    const descent = isDirectory(a) && isDirectory(b) ? { prefix: `${path}/`, before: a, after: b } : undefined
    return { path, change: kind && { kind, path, before, after }, descent }
  } catch (error) {
    throw during(`cannot compare ${quoteName(path)}`, error)
  }
}

const attributesOf = ({ lens }: DiffOptions, node: StoredNode): Attributes =>
  showAttributes(lens, isDirectory(node) ? 'directory' : node.type, node.attrs)

async function kindOfChange(options: DiffOptions, a: StoredNode, b: StoredNode): Promise<'M' | 'P' | undefined> {
  const [old, fresh] = [attributesOf(options, a), attributesOf(options, b)]
  if (old.type !== fresh.type || old.major !== fresh.major || old.minor !== fresh.minor) return 'M'
  if (a.type === 'symlink' && b.type === 'symlink' && a.target !== b.target) return 'M'
  if (a.type === 'file' && b.type === 'file' && !(await isSameContent(options.dag, a.content, b.content))) return 'M'
  const isSame =
    old.mode === fresh.mode &&
    old.uid === fresh.uid &&
    old.gid === fresh.gid &&
    (isDirectory(a) || (old.mtime.secs === fresh.mtime.secs && old.mtime.nsecs === fresh.mtime.nsecs)) &&
    (old.xattrs?.size ?? 0) === (fresh.xattrs?.size ?? 0) &&
    [...(old.xattrs ?? [])].every(([name, value]) => fresh.xattrs?.get(name) === value)
  return isSame ? undefined : 'P'
}

/** The same changes, with the attributes on both sides. */
export function describeChanges(options: DiffOptions, changes: AsyncIterable<StoredChange>): AsyncGenerator<Change> {
  const factsOf = async (cid: Cid | undefined): Promise<NodeFacts | null> => {
    if (cid === undefined) return null
    const node = await loadNode(options.dag, cid)
    const target = node.type === 'symlink' ? node.target : undefined
    const size = node.type === 'file' ? node.content.size : (target?.length ?? 0)
    return { cid: formatCid(cid), size, ...describeAttributes(attributesOf(options, node), target) }
  }
  return mapAhead(changes, PARALLEL_ENTRIES, async ({ kind, path, before, after }) => {
    const [old, fresh] = await Promise.all([factsOf(before), factsOf(after)])
    return { kind, path: nameToText(path), old, new: fresh }
  })
}
