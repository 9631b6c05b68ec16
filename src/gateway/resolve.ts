// Following a path through UnixFS directories, and through the links of dag-cbor and dag-json.
import { CID } from 'multiformats/cid'
import { messageOf } from '../errors.js'
import { type Cid, Codec, codecOf, formatCid, fromCID } from '../ipld/cid.js'
import { type Dag, malformedNode } from '../unixfs/dag.js'
import { findEntry } from '../unixfs/directory.js'
import { type Name, nameToText, quoteName } from '../unixfs/name.js'
import { HttpError } from './http-error.js'

export class NoSuchPath extends HttpError {
  constructor(name: Name, parent: Cid) {
    super(404, `there is no ${quoteName(name)} in ${formatCid(parent)}`)
  }
}

export interface Resolved {
  /** The block in which the path ends. It may not have been loaded. */
  readonly cid: Cid
  /** For the root and then for each name, the block that it leads to or stays in. */
  readonly trail: readonly Cid[]
  /** The path ends at a value within a document. */
  readonly isInside: boolean
}

export const isDocument = (cid: Cid): boolean => codecOf(cid) === Codec.dagCbor || codecOf(cid) === Codec.dagJson

export async function loadDocument(dag: Dag, cid: Cid): Promise<unknown> {
  const bytes = await dag.store.get(cid, dag.signal)
  const codec = await (codecOf(cid) === Codec.dagCbor ? import('@ipld/dag-cbor') : import('@ipld/dag-json'))
  try {
    return codec.decode(bytes)
  } catch (error) {
    throw malformedNode(cid, messageOf(error))
  }
}

/** Reads the blocks that prove the path, and no others. Symlinks are not followed. */
export async function resolve(dag: Dag, root: Cid, names: readonly Name[]): Promise<Resolved> {
  const trail = [root]
  let cid = root
  let inside: unknown
  for (const name of names) {
    const found = isDocument(cid)
      ? fieldOf(inside === undefined ? await loadDocument(dag, cid) : inside, nameToText(name))
      : await entryOf(dag, cid, name)
    if (found === undefined) throw new NoSuchPath(name, cid)
    cid = found.link ?? cid
    inside = found.value
    trail.push(cid)
  }
  return { cid, trail, isInside: inside !== undefined }
}

interface Step {
  readonly link?: Cid
  readonly value?: unknown
}

async function entryOf(dag: Dag, cid: Cid, name: Name): Promise<Step | undefined> {
  const block = codecOf(cid) === Codec.dagPb ? await dag.load(cid) : undefined
  const entry = block?.type === 'flat' || block?.type === 'shard' ? await findEntry(dag, block, name) : undefined
  return entry && { link: entry.cid }
}

function fieldOf(parent: unknown, key: string): Step | undefined {
  const hasFields =
    typeof parent === 'object' && parent !== null && !(parent instanceof Uint8Array || CID.asCID(parent))
  if (!hasFields || !Object.prototype.propertyIsEnumerable.call(parent, key)) return undefined
  const value = (parent as Record<string, unknown>)[key]
  const link = CID.asCID(value)
  return link === null ? { value } : { link: fromCID(link) }
}
