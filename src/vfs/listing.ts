import { DirNode, type Listed } from '../mfs/directory.js'
import { FIRST_POSITION } from '../unixfs/directory.js'
import type { Name } from '../unixfs/name.js'
import type { Inode, VirtualDirectory } from './virtual.js'

/** How long a listing waits for its children. One that takes longer is listed by name alone. */
const PATIENCE_MS = 2000
/** How many children after a page are fetched along with it, when they are not on this machine. */
const FETCH_AHEAD = 96
/** A page can hold a thousand children, and each that is fetched at once takes a connection of its own. */
const PARALLEL_LOOKUPS = 96

/** A directory of small files comes whole in one request, which costs less than a request for each child. */
const SMALL_TREE = { bytes: 8 * 1024 * 1024, bytesPerLink: 32 * 1024, patienceMs: 3000 }

export interface PageEntry extends Listed {
  /** Held. Undefined if it could not be loaded in time. */
  inode: Inode | undefined
}

/** The next entries of a directory with their inodes, for as long as `fits` takes them. */
export async function readPage(
  directory: DirNode | VirtualDirectory,
  after: number,
  fits: (name: Name) => boolean,
): Promise<PageEntry[]> {
  const fetching = after < FIRST_POSITION && directory instanceof DirNode ? fetchIfSmall(directory) : undefined
  if (fetching) await fetching
  const page: PageEntry[] = []
  const base = directory instanceof DirNode ? directory.base : undefined
  const entries = directory.entries(after)
  let next = await entries.next()
  for (; !next.done && fits(next.value.name); next = await entries.next()) {
    page.push({ name: next.value.name, position: next.value.position, cid: next.value.cid, inode: undefined })
  }
  // A listing resumes after a position, so entries that share one stay on one page.
  const cut = next.done ? -1 : page.findIndex(({ position }) => position === next.value.position)
  if (cut > 0) page.length = cut

  const slow = page.filter((entry) => {
    try {
      if (directory instanceof DirNode) entry.inode = directory.lookupNow(entry, base)
    } catch {
      // The slow way meets the same failure, and deals with it.
    }
    return entry.inode === undefined
  })
  const loading = slow.length > 0 ? loadInodes(directory, slow) : undefined
  if (!next.done && directory instanceof DirNode) void fetchAhead(directory, next.value, entries)
  await loading
  return page
}

async function loadInodes(directory: DirNode | VirtualDirectory, page: PageEntry[]): Promise<void> {
  let isLate = false
  let timer: NodeJS.Timeout | undefined
  // They go on after the page is late, since whoever lists a directory commonly asks about its entries next.
  const waiting = page.values()
  const lookUpRest = async (): Promise<void> => {
    for (const entry of waiting) {
      try {
        const inode = await directory.lookup(entry.name)
        if (isLate) inode?.release()
        else entry.inode = inode
      } catch {
        // Whoever asks for the entry itself gets the error.
      }
    }
  }
  const lookups = Array.from({ length: Math.min(page.length, PARALLEL_LOOKUPS) }, lookUpRest)
  await Promise.race([Promise.all(lookups), new Promise((resolve) => (timer = setTimeout(resolve, PATIENCE_MS)))])
  clearTimeout(timer)
  isLate = true
}

function fetchIfSmall({ tree: { dag }, saved }: DirNode): Promise<void> | undefined {
  if (saved === undefined || dag.store.fetchAhead === undefined) return undefined
  const links = dag.cached(saved.cid)?.links ?? []
  const isSmall = saved.tsize <= Math.min(SMALL_TREE.bytes, links.length * SMALL_TREE.bytesPerLink)
  // The first and the last stand for them all, so that a directory which is here costs one look at the index.
  const isAway = [links[0], links.at(-1)].every((link) => link && dag.store.localSize(link.cid) === undefined)
  // The size is only the directory's own claim, so the time is limited too.
  return isSmall && isAway
    ? dag.store.fetchAhead(saved.cid, 'all', AbortSignal.timeout(SMALL_TREE.patienceMs))
    : undefined
}

async function fetchAhead({ tree }: DirNode, first: Listed, rest: AsyncGenerator<Listed>): Promise<void> {
  const fetch = ({ cid }: Listed): void => {
    if (cid !== undefined && tree.dag.store.localSize(cid) === undefined) tree.dag.load(cid).catch(() => {})
  }
  if (first.cid === undefined || tree.dag.store.localSize(first.cid) !== undefined) return
  fetch(first)
  try {
    let count = 0
    for await (const entry of rest) {
      fetch(entry)
      if (++count >= FETCH_AHEAD) return
    }
  } catch {
    // The listing meets the failure itself when it gets there.
  }
}
