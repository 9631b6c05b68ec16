// The HTML of a directory listing, in pieces that can be streamed.
import { formatMode } from '../attribs/mode-text.js'
import { type Lens, showAttributes } from '../attribs/schema.js'
import { formatBytes } from '../config/units.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import type { Link } from '../ipld/dag-pb.js'
import { nameToText } from '../unixfs/name.js'
import { isDirectory, type StoredNode } from '../unixfs/node.js'
import { contentPathOf, urlPathOf } from './address.js'
import { dateOf } from './file.js'
import { escapeHtml, PAGE_END, pageStart, showName } from './page.js'
import type { Target } from './target.js'
import { encodeName, encodeValue } from './url-path.js'

/** Shows all that is stored. An owner that is not stored is left blank, so the user is never seen. */
const LENS: Lens = { schema: 'maximal', user: { uid: 0, gid: 0 } }
const DETAIL_HEADINGS = '<th>Mode</th><th>Owner</th><th class="size">Size</th><th>Modified (UTC)</th>'
const NO_DETAILS = '<td></td>'.repeat(4)

export class ListingPage {
  readonly #target: Target
  readonly #hasDetails: boolean
  readonly #here: string
  /** What turns a content path into a URL. A DNSLink site serves nothing but itself, so it has none. */
  readonly #gateway: string | undefined

  constructor(target: Target, hasDetails: boolean) {
    const { address, request } = target
    this.#target = target
    this.#hasDetails = hasDetails
    this.#here = urlPathOf(address)
    this.#gateway = { path: '', subdomain: `//localhost${request.port}`, dnslink: undefined }[address.style]
  }

  start(cid: Cid): string {
    const { namespace, root, names } = this.#target.address
    const title = escapeHtml(
      `/${namespace}/${[root, ...names.map(nameToText)].join('/')}/`.replace(/\p{C}/gu, '\ufffd'),
    )
    const download = (format: string): string => `<a href="${this.#here}/?format=${format}">.${format}</a>`
    const details = this.#hasDetails ? DETAIL_HEADINGS : ''
    const up = `<tr><td><a href="${this.#here}/..">..</a></td>${this.#hasDetails ? NO_DETAILS : ''}<td></td></tr>\n`
    return `${pageStart(title)}<header><h1>Index of /${namespace}/${this.#breadcrumbs()}</h1>
<p><code translate="no">${formatCid(cid)}</code> · Download as ${download('tar')} or ${download('car')}</p></header>
<table><thead><tr><th>Name</th>${details}<th>CID</th></tr></thead><tbody translate="no">
${names.length > 0 ? up : ''}`
  }

  /** `node` is undefined if it was not loaded, or could not be. */
  row({ name, cid }: Link, node?: StoredNode): string {
    const shown = name === '' ? '<mark>no name</mark>' : showName(name)
    // No URL leads to these three.
    const label = /^\.{0,2}$/.test(name) ? shown : `<a href="${this.#here}/${encodeName(name)}">${shown}</a>`
    const target = node?.type === 'symlink' ? ` → <bdi>${showName(node.target.slice(0, 4096))}</bdi>` : ''
    const details = node ? detailsOf(node) : this.#hasDetails ? '<td colspan="4">unavailable</td>' : ''
    const text = formatCid(cid)
    const short = `${text.slice(0, 4)}…${text.slice(-6)}`
    const hash =
      this.#gateway === undefined
        ? `<span title="${text}">${short}</span>`
        : `<a class="ipfs-hash" translate="no" href="${this.#gateway}/ipfs/${text}?filename=${encodeValue(name)}">${short}</a>`
    const kind = node && isDirectory(node) ? ' class="directory"' : ''
    return `<tr${kind}><td>${label}${target}</td>${details}<td>${hash}</td></tr>\n`
  }

  end(count: number, isSorted: boolean): string {
    const total = count === 1 ? '1 entry' : `${count.toLocaleString('en')} entries`
    const note = this.#hasDetails || count === 0 ? '' : `, listed without details${isSorted ? '' : ' and unsorted'}`
    return `</tbody></table>\n<footer><p>${total}${note}</p></footer>${PAGE_END}`
  }

  #breadcrumbs(): string {
    const { address, request } = this.#target
    return [address.root, ...address.names]
      .map((name, depth) => {
        const step = { ...address, names: address.names.slice(0, depth) }
        const href =
          this.#gateway === undefined
            ? `//${request.hostname}${request.port}${urlPathOf(step) || '/'}`
            : this.#gateway + contentPathOf(step)
        return `<a href="${href}">${showName(name)}</a>`
      })
      .join('/')
  }
}

function detailsOf(node: StoredNode): string {
  const attributes = showAttributes(LENS, isDirectory(node) ? 'directory' : node.type, node.attrs)
  const { type, uid, gid, major, minor } = attributes
  const bytes = node.type === 'file' && type === 'file' ? node.content.size : undefined
  const size =
    bytes !== undefined
      ? `<td class="size" title="${bytes.toLocaleString('en')} bytes">${formatBytes(bytes)}</td>`
      : `<td class="size">${major === undefined ? '' : `${major}, ${minor}`}</td>`
  const time = dateOf(node.attrs)?.toISOString().slice(0, 16).replace('T', ' ') ?? ''
  return `<td>${formatMode(attributes.type, attributes.mode)}</td><td>${node.attrs.posix ? `${uid}:${gid}` : ''}</td>${size}<td>${time}</td>`
}
