import { CidfsError } from '../errors.js'
import { type Cid, formatCid, parseCid, tryParseCid } from '../ipld/cid.js'
import type { Dag } from './dag.js'
import { findEntry } from './directory.js'
import { type Name, nameFromText, quoteName } from './name.js'
import { isDirectory, loadNode, type StoredNode } from './node.js'

export type IpfsPath =
  | { readonly namespace: 'ipfs'; readonly cid: Cid; readonly names: readonly Name[] }
  | { readonly namespace: 'ipns'; readonly name: string; readonly names: readonly Name[] }
  | { readonly namespace: 'mfs'; readonly names: readonly Name[] }

const FORMS = '/ipfs/CID/…, /ipns/NAME/…, /mfs/…, /snapshots/NAME/…, ipfs://…, ipns://… or a CID'

/** Reads a path as users write it. In the two URL forms, percent escapes stand for bytes. */
export function parsePath(text: string): IpfsPath {
  // Base64 can hold slashes, so a bare CID is tried whole.
  const bare = tryParseCid(text)
  if (bare !== undefined) return { namespace: 'ipfs', cid: bare, names: [] }
  const url = /^(ip[fn]s):\/\/([^?#]*)/is.exec(text)
  const absolute = url ? `/${url[1]?.toLowerCase()}/${url[2]}` : text.startsWith('/') ? text : `/ipfs/${text}`
  const [namespace, ...rest] = absolute.split('/').filter((part) => part !== '' && part !== '.')
  const [root = '', ...below] = rest
  const namesOf = (parts: string[]): Name[] => normalise(text, parts.map(url ? percentDecode : nameFromText))
  if (namespace === 'mfs') return { namespace, names: namesOf(rest) }
  if (namespace === 'ipns' && root !== '') return { namespace, name: root, names: namesOf(below) }
  if (namespace === 'ipfs' && root !== '') return { namespace, cid: parseCid(root), names: namesOf(below) }
  throw new CidfsError('EINVAL', `${JSON.stringify(text)} is not an IPFS path; write ${FORMS}`)
}

const percentDecode = (part: string): Name =>
  nameFromText(part).replace(/%([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)))

function normalise(text: string, parts: Name[]): Name[] {
  const names: Name[] = []
  for (const part of parts) {
    if (part !== '..') names.push(part)
    else if (names.pop() === undefined) throw new CidfsError('EINVAL', `${JSON.stringify(text)} climbs out of its root`)
  }
  return names
}

/** Follows names from a root, a hop at a time. Symlinks are not followed. */
export async function resolvePath(dag: Dag, root: Cid, names: readonly Name[]): Promise<StoredNode> {
  let node = await loadNode(dag, root)
  for (const [hops, name] of names.entries()) {
    const link = isDirectory(node) ? await findEntry(dag, node, name) : undefined
    if (link === undefined) {
      const where = quoteName([formatCid(root), ...names.slice(0, hops)].join('/'))
      throw isDirectory(node)
        ? new CidfsError('ENOENT', `there is no ${quoteName(name)} in ${where}`)
        : new CidfsError('ENOTDIR', `${where} is not a directory`)
    }
    node = await loadNode(dag, link.cid)
  }
  return node
}
