import { Codec, codecOf, formatCid } from '../ipld/cid.js'
import type { Link } from '../ipld/dag-pb.js'
import { mapAhead } from '../ipld/scheduling.js'
import { withPatience } from '../remote/patience.js'
import { NO_ATTRS } from '../unixfs/attrs.js'
import type { Dag } from '../unixfs/dag.js'
import { listEntries } from '../unixfs/directory.js'
import { compareNames, nameToText } from '../unixfs/name.js'
import { isDirectory, loadNode, type StoredDirectory, type StoredNode } from '../unixfs/node.js'
import { ListingPage } from './listing-page.js'
import { PAGE_HEADERS, PAGE_VERSION } from './page.js'
import type { Reply } from './reply.js'
import { notModified, validatorHeaders } from './representation.js'
import { cacheControlOf, type Target } from './target.js'

const DEFAULT_THRESHOLD = 100
const PARALLEL_CHILDREN = 32
/** When no child has come for this long, the page goes out without the rest. */
const CHILD_PATIENCE_MS = 3000

/** Up to `threshold` entries are shown with their attributes. More are streamed, and none of them is loaded. */
export async function listingReply(
  target: Target,
  directory: StoredDirectory,
  threshold = DEFAULT_THRESHOLD,
): Promise<Reply> {
  const { request, dag } = target
  const validators = {
    etag: `"DirIndex-${PAGE_VERSION}-${threshold}_CID-${formatCid(directory.cid)}"`,
    cacheControl: cacheControlOf(target, 'generated'),
  }
  const unchanged = notModified(request, validators)
  if (unchanged !== undefined) return unchanged
  const headers = { ...validatorHeaders(validators), ...PAGE_HEADERS }
  if (request.isHead) return { status: 200, headers }

  // A flat directory is in memory already, so all of it can be sorted.
  const isSorted = directory.type === 'flat'
  const first: Link[] = []
  for await (const entry of listEntries(dag, directory)) if (first.push(entry) > threshold && !isSorted) break
  const page = new ListingPage(target, first.length <= threshold)
  if (first.length > threshold) {
    const entries = isSorted ? byName(first) : listEntries(dag, directory)
    return { status: 200, headers, body: namesOnly(page, directory, entries, isSorted) }
  }

  const children = await loadChildren(dag, byName(first))
  const rank = ({ node }: Child): number => (node && isDirectory(node) ? 0 : 1)
  const rows = children.sort((a, b) => rank(a) - rank(b)).map(({ link, node }) => page.row(link, node))
  const body = [page.start(directory.cid) + rows.join('') + page.end(rows.length, true)]
  const isComplete = children.every(({ node }) => node !== undefined)
  return { status: 200, headers: isComplete ? headers : { ...PAGE_HEADERS, 'Cache-Control': 'no-store' }, body }
}

async function* namesOnly(
  page: ListingPage,
  directory: StoredDirectory,
  entries: Iterable<Link> | AsyncIterable<Link>,
  isSorted: boolean,
): AsyncGenerator<string> {
  yield page.start(directory.cid)
  let count = 0
  for await (const entry of entries) {
    count++
    yield page.row(entry)
  }
  yield page.end(count, isSorted)
}

/** As people expect: whatever the case, and 2 before 10. */
function byName(links: readonly Link[]): Link[] {
  const { compare } = new Intl.Collator('en', { numeric: true })
  return links
    .map((link) => ({ link, text: nameToText(link.name) }))
    .sort((a, b) => compare(a.text, b.text) || compareNames(a.link.name, b.link.name))
    .map(({ link }) => link)
}

interface Child {
  readonly link: Link
  readonly node: StoredNode | undefined
}

/** A child that cannot be had does not fail the listing. */
function loadChildren(dag: Dag, links: readonly Link[]): Promise<Child[]> {
  return withPatience(CHILD_PATIENCE_MS, dag.signal, async (signal, progress) => {
    const impatient = dag.withSignal(signal)
    const load = async (link: Link): Promise<Child> => {
      const isHere = dag.store.localSize(link.cid) !== undefined
      const node = await loadChild(isHere ? dag : impatient, link, isHere).catch(() => undefined)
      if (node !== undefined) progress()
      return { link, node }
    }
    const children: Child[] = []
    for await (const child of mapAhead(links, PARALLEL_CHILDREN, load)) children.push(child)
    return children
  })
}

async function loadChild(dag: Dag, { cid, tsize }: Link, isHere: boolean): Promise<StoredNode> {
  // A raw block has no attributes, and its link gives its size, so it is not worth fetching.
  if (isHere || codecOf(cid) !== Codec.raw || tsize === 0) return loadNode(dag, cid)
  return { type: 'file', cid, tsize, attrs: NO_ATTRS, content: { cid, tsize, size: tsize }, isBare: true }
}
