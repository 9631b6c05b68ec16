// The journals in a repo. A tree has one, and for a moment two: the one that counts starts from the tree's root.
import { join } from 'node:path'
import { errnoOf } from '../../errors.js'
import type { Cid } from '../../ipld/cid.js'
import type { Repo } from '../../repo/repo.js'
import { JournalFile } from './file.js'
import { isExtent, isLost, type Move, type Path, type Start } from './records.js'

/** Ends the name of a journal that was set aside because it could not be replayed, or not to its end. */
export const DAMAGED = '.damaged'

/** No journal that has only its start is longer. */
const MAX_START_BYTES = 4096

export interface JournalName {
  readonly tree: string
  readonly number: number
  readonly path: string
}

export const journalPath = ({ paths }: Repo, tree: string, number: number): string =>
  join(paths.journals, `${tree}.${number}`)

/** The newest first. */
export function listJournals(repo: Repo, wanted?: string): JournalName[] {
  const found = repo.disk.list(repo.paths.journals).flatMap((name) => {
    const [, tree, digits] = /^(.+)\.(\d+)$/.exec(name) ?? []
    if (tree === undefined || tree !== (wanted ?? tree)) return []
    return { tree, number: Number(digits), path: journalPath(repo, tree, Number(digits)) }
  })
  return found.sort((a, b) => b.number - a.number)
}

/** Undefined if the journal has just been replaced. */
function withJournal<T>(repo: Repo, path: string, use: (file: JournalFile) => T): T | undefined {
  let file: JournalFile | undefined
  try {
    file = new JournalFile(repo, path, 'r')
    return use(file)
  } catch (error) {
    if (errnoOf(error) === 'ENOENT') return undefined
    throw error
  } finally {
    file?.release()
  }
}

export interface Glimpse {
  /** Undefined if its first frame is not whole. */
  readonly start: Start | undefined
  /** Whether it says nothing that the commit does not. */
  readonly isEmpty: boolean
}

export const glimpse = (repo: Repo, path: string): Glimpse | undefined =>
  withJournal(repo, path, (file) => {
    const [first] = file.transactions()
    return { start: first?.start, isEmpty: file.length === file.size && !first?.states.length && !first?.moves.length }
  })

/** The trees whose journals hold more than their last commits. */
export function treesWithChanges(repo: Repo): string[] {
  const hasChanges = ({ path }: JournalName): boolean =>
    (repo.disk.stat(path)?.size ?? 0) > MAX_START_BYTES || glimpse(repo, path)?.isEmpty === false
  return [
    ...new Set(
      listJournals(repo)
        .filter(hasChanges)
        .map(({ tree }) => tree),
    ),
  ]
}

interface Examined {
  readonly trees: Set<Cid>
  readonly isDamaged: boolean
  /** Files that had an edit in the damaged part of an earlier journal. */
  readonly withLostEdits: Set<Path>
  /** The files that the commit left as they were last folded, with the stored content that their edits put in. */
  readonly carried: Map<Path, Set<Cid>>
}

/** The names that a move leaves to the file at a path. */
function pathsAfter(move: Move, path: Path): Path[] {
  const isUnder = (top: Path): boolean => path === top || path.startsWith(`${top}/`)
  if (move[0] === 'create') return [path]
  if (move[0] === 'remove') return isUnder(move[1]) ? [] : [path]
  const [kind, from, to] = move
  if (isUnder(from)) return [...(kind === 'link' ? [path] : []), to + path.slice(from.length)]
  return [kind === 'exchange' && isUnder(to) ? from + path.slice(to.length) : path]
}

/** Reads a journal to its end. */
export const examine = (repo: Repo, path: string): Examined | undefined =>
  withJournal(repo, path, (file) => {
    let withLostEdits = new Set<Path>()
    const carried = new Map<Path, Set<Cid>>()
    for (const { start, moves, states } of file.transactions()) {
      for (const { path, content } of start ? states : [])
        carried.set(path, new Set(content?.pieces.flatMap(([, , , source]) => (isExtent(source) ? [] : source.cid))))
      for (const move of withLostEdits.size > 0 ? moves : [])
        withLostEdits = new Set([...withLostEdits].flatMap((lost) => pathsAfter(move, lost)))
      for (const state of states)
        if (state.content?.pieces.some(([, , , source]) => isLost(source))) withLostEdits.add(state.path)
    }
    return { trees: file.trees, isDamaged: file.isDamaged(), withLostEdits, carried }
  })

/** For a new owner. Takes back the room of the journals that a killed one had not finished; a collection removes them. */
export function emptyUnfinished({ disk, paths, space }: Repo): void {
  try {
    const names = disk.list(paths.journals).filter((name) => name.startsWith('.') && name.endsWith('.new'))
    for (const name of names) {
      const path = join(paths.journals, name)
      if (!disk.stat(path)?.size) continue
      disk.close(disk.open(path, 'w'))
      space.restore({ mayShrink: false })
    }
  } catch {
    // The room then comes back with the file.
  }
}
