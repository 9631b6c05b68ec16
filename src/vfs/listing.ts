import { DirNode, type Listed } from '../mfs/directory.js'
import type { Name } from '../unixfs/name.js'
import type { Inode, VirtualDirectory } from './virtual.js'

/** How long a listing waits for its children. One that takes longer is listed by name alone. */
const PATIENCE_MS = 2000
/** How many children after a page are fetched along with it, when they are not on this machine. */
const FETCH_AHEAD = 128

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
  const page: PageEntry[] = []
  const entries = directory.entries(after)
  let next = await entries.next()
  for (; !next.done && fits(next.value.name); next = await entries.next()) {
    page.push({ name: next.value.name, position: next.value.position, inode: undefined })
  }
  // A listing resumes after a position, so entries that share one stay on one page.
  const cut = next.done ? -1 : page.findIndex(({ position }) => position === next.value.position)
  if (cut > 0) page.length = cut

  const loading = loadInodes(directory, page)
  if (!next.done && directory instanceof DirNode) void fetchAhead(directory, next.value, entries)
  return loading
}

async function loadInodes(directory: DirNode | VirtualDirectory, page: PageEntry[]): Promise<PageEntry[]> {
  if (page.length === 0) return page
  let isLate = false
  let timer: NodeJS.Timeout | undefined
  const lookups = page.map((entry) =>
    directory.lookup(entry.name).then(
      (inode) => {
        if (isLate) inode?.release()
        else entry.inode = inode
      },
      // Whoever asks for the entry itself gets the error.
      () => {},
    ),
  )
  await Promise.race([Promise.all(lookups), new Promise((resolve) => (timer = setTimeout(resolve, PATIENCE_MS)))])
  clearTimeout(timer)
  isLate = true
  return page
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
