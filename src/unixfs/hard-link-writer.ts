// A large table of hard links is cut into blocks at places that its paths decide, so a change rewrites only the
// blocks around it, and equal tables have equal CIDs. docs/attributes-spec.md has the rules.
import type { FileLayout } from '../config/settings.js'
import { fieldSize } from '../ipld/dag-pb.js'
import { pacer } from '../ipld/scheduling.js'
import { sha256Now } from '../ipld/sha256.js'
import { encodeHardLinks } from './attrs.js'
import type { Dag } from './dag.js'
import { type Content, putBranch, putLeaf } from './file-blocks.js'
import { compareNames, type Name, nameToBytes } from './name.js'

const MEAN_LEAF_BYTES = 8192
const MAX_LEAF_BYTES = 256 * 1024
const MEAN_BRANCH_LINKS = 64
const MAX_BRANCH_LINKS = 1024

interface TableRecord {
  readonly first: Name
  /** Its bytes. A leaf ends after each part but the last. */
  readonly parts: readonly string[]
  readonly endsRun: boolean
}

/** Records up to one that ends a leaf, or to the end of the table. Never empty. */
interface Run {
  records: TableRecord[]
  leaves?: Content[] | undefined
}

interface Branch {
  readonly children: readonly Content[]
  readonly content: Content
}

/** True for one path in as many as it takes of this weight to fill a mean leaf. */
function isCut(path: Name, weight: number): boolean {
  const digest = sha256Now(nameToBytes(path))
  return digest.charCodeAt(0) * 256 + digest.charCodeAt(1) < (weight * 2 ** 16) / MEAN_LEAF_BYTES
}

function recordOf(unsorted: readonly Name[]): TableRecord {
  const paths = unsorted.toSorted(compareNames)
  const bytes = encodeHardLinks([paths])
  const parts: string[] = []
  let start = 0
  if (bytes.length > MEAN_LEAF_BYTES) {
    let end = paths.reduce((header, path) => header - fieldSize(path.length), bytes.length)
    for (const path of paths.slice(0, -1)) {
      end += fieldSize(path.length)
      if (!isCut(path, path.length)) continue
      parts.push(bytes.slice(start, end))
      start = end
    }
  }
  parts.push(bytes.slice(start))
  const first = paths[0] as Name
  return { first, parts, endsRun: isCut(first, bytes.length) }
}

const sizeOf = ({ parts }: TableRecord): number => parts.reduce((sum, part) => sum + part.length, 0)
const lastOf = (run: Run): TableRecord => run.records.at(-1) as TableRecord

/** The index of the first item whose key is not below `key`. */
function indexFrom<T>(items: readonly T[], key: Name, keyOf: (item: T) => Name): number {
  let low = 0
  for (let high = items.length; low < high; ) {
    const middle = (low + high) >> 1
    if (keyOf(items[middle] as T) < key) low = middle + 1
    else high = middle
  }
  return low
}

/** A table that is edited a record at a time. It counts on the blocks of its last `store` still being there. */
export class TableWriter {
  /** In bytes. */
  size = 0
  readonly #runs: Run[] = []
  /** By first child. */
  #branches = new Map<Content, Branch>()

  /** Adds the paths of one file, and returns the key that `delete` takes. */
  add(paths: readonly Name[]): Name {
    const record = recordOf(paths)
    const runs = this.#runs
    let at = indexFrom(runs, record.first, (run) => lastOf(run).first)
    if (at === runs.length && at > 0 && !lastOf(runs[at - 1] as Run).endsRun) at--
    const records = runs[at]?.records ?? []
    const index = indexFrom(records, record.first, ({ first }) => first)
    records.splice(index, 0, record)
    const rest = record.endsRun ? records.splice(index + 1) : []
    runs[at] = { records }
    if (rest.length > 0) runs.splice(at + 1, 0, { records: rest })
    this.size += sizeOf(record)
    return record.first
  }

  delete(key: Name): void {
    const runs = this.#runs
    const at = indexFrom(runs, key, (run) => lastOf(run).first)
    let { records } = runs[at] as Run
    const index = indexFrom(records, key, ({ first }) => first)
    const record = records.splice(index, 1)[0] as TableRecord
    if (record.endsRun) records = records.concat(runs.splice(at + 1, 1)[0]?.records ?? [])
    if (records.length > 0) runs[at] = { records }
    else runs.splice(at, 1)
    this.size -= sizeOf(record)
  }

  /** The table's bytes, to be stored in place of any blocks. */
  inline(): string {
    this.#branches.clear()
    for (const run of this.#runs) run.leaves = undefined
    return this.#runs.flatMap(({ records }) => records.flatMap(({ parts }) => parts)).join('')
  }

  /** Stores the table as a file. It must not be empty, nor change meanwhile. */
  async store(dag: Dag, layout: FileLayout): Promise<Content> {
    const pace = pacer()
    let level: Content[] = []
    for (const run of this.#runs) {
      if (run.leaves === undefined) {
        const leaves: Content[] = []
        for (const bytes of leavesOf(run)) {
          leaves.push(await putLeaf(dag, layout, nameToBytes(bytes)))
          await pace()
        }
        run.leaves = leaves
      }
      for (const leaf of run.leaves) level.push(leaf)
    }
    const branches = new Map<Content, Branch>()
    while (level.length > 1) {
      const above: Content[] = []
      for (const children of siblingsOf(level)) {
        const old = this.#branches.get(children[0] as Content)
        const isSame = old?.children.length === children.length && old.children.every((one, at) => one === children[at])
        const branch = isSame ? old : { children, content: await putBranch(dag, layout, children) }
        branches.set(children[0] as Content, branch)
        above.push(branch.content)
      }
      level = above
    }
    this.#branches = branches
    return level[0] as Content
  }
}

function* leavesOf({ records }: Run): Generator<string> {
  const pieces = ['']
  for (const { parts } of records) pieces.push(pieces.pop() + (parts[0] as string), ...parts.slice(1))
  for (const piece of pieces) {
    for (let at = 0; at < piece.length; at += MAX_LEAF_BYTES) yield piece.slice(at, at + MAX_LEAF_BYTES)
  }
}

function* siblingsOf(level: readonly Content[]): Generator<Content[]> {
  let start = 0
  for (const [at, { cid }] of level.entries()) {
    const count = at + 1 - start
    const isChosen = count > 1 && cid.charCodeAt(cid.length - 1) % MEAN_BRANCH_LINKS === 0
    if (!isChosen && count < MAX_BRANCH_LINKS && at < level.length - 1) continue
    yield level.slice(start, at + 1)
    start = at + 1
  }
}
