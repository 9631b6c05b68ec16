// The trustless gateway's CARs: the blocks that prove a path, then those of its end, depth first.
import { createHash } from 'node:crypto'
import { type Visit, writeCar } from '../ipld/car-writer.js'
import { type Cid, Codec, codecOf, formatCid } from '../ipld/cid.js'
import { linksWithin } from '../remote/scope.js'
import { Dag } from '../unixfs/dag.js'
import { childrenIn } from '../unixfs/file-blocks.js'
import { loadNode } from '../unixfs/node.js'
import { FORMATS } from './format.js'
import { HttpError } from './http-error.js'
import type { Range } from './ranges.js'
import type { Reply } from './reply.js'
import { attachmentHeaders, notModified, validatorHeaders } from './representation.js'
import type { Request } from './request.js'
import { resolve } from './resolve.js'
import { cacheControlOf, type Target } from './target.js'

interface Selection {
  readonly scope: 'block' | 'entity' | 'all'
  /** The first and last byte. Negative numbers count from the end. */
  readonly bytes: readonly [from: number, to: number] | undefined
  readonly duplicates: boolean
}

export async function carReply(target: Target, cid: Cid): Promise<Reply> {
  const { request, dag } = target
  const selection = parseSelection(request)
  const names = [...target.prefix, ...target.address.names]
  const variant = createHash('sha256')
    .update(JSON.stringify([target.root, names, selection]))
    .digest('hex')
  const validators = { etag: `W/"${formatCid(cid)}.car.${variant.slice(0, 16)}"`, cacheControl: cacheControlOf(target) }
  const unchanged = notModified(request, validators)
  if (unchanged !== undefined) return unchanged

  const get = async (block: Cid): Promise<Buffer> => {
    // A walk can go on for long without a byte to send.
    dag.signal?.throwIfAborted()
    return dag.store.get(block, dag.signal)
  }
  if (request.isHead && dag.store.localSize(cid) === undefined) await get(cid)
  const proof = await blocksRead(dag, (spy) => resolve(spy, target.root, names))
  const body = writeCar({ get }, cid, {
    above: proof.filter((block) => block !== cid),
    range: await rangeOf(dag, cid, selection.bytes),
    below: (visit, block) => below(dag, visit, block, selection.scope),
    duplicates: selection.duplicates,
  })
  const type = `${FORMATS.car}; version=1; order=dfs; dups=${selection.duplicates ? 'y' : 'n'}`
  const headers = { ...attachmentHeaders(request, type, `${formatCid(cid)}.car`), 'Accept-Ranges': 'none' }
  return { status: 200, headers: { ...validatorHeaders(validators), ...headers }, body }
}

function parseSelection({ query, parameters }: Request): Selection {
  const oneOf = <T extends string>(
    name: string,
    given: string | undefined | null,
    choices: readonly [T, ...T[]],
  ): T => {
    if (!given) return choices[0]
    if (choices.includes(given as T)) return given as T
    throw new HttpError(400, `${name} must be ${choices.join(' or ')}`)
  }
  const option = <T extends string>(name: string, choices: readonly [T, ...T[]]): T =>
    oneOf(`the CAR's ${name}`, query.get(`car-${name}`) ?? parameters.get(name), choices)
  option('version', ['1'])
  option('order', ['dfs', 'unk'])
  const duplicates = option('dups', ['n', 'y']) === 'y'
  const scope = oneOf('dag-scope', query.get('dag-scope'), ['all', 'entity', 'block'])
  const text = query.get('entity-bytes')
  if (!text || scope === 'block') return { scope, bytes: undefined, duplicates }
  const [, first, last] = /^(-?\d+):(-?\d+|\*)$/.exec(text) ?? []
  const [from, to] = [Number(first), last === '*' ? -1 : Number(last)]
  if (first === undefined || (from > to && from < 0 === to < 0)) {
    throw new HttpError(400, 'entity-bytes must be FROM:TO, in order, such as 0:1023, 1024:* or -1024:*')
  }
  return { scope: 'entity', bytes: [from, to], duplicates }
}

/** Undefined where bytes mean nothing, as in a directory. */
async function rangeOf(dag: Dag, cid: Cid, bytes: Selection['bytes']): Promise<Range | undefined> {
  if (bytes === undefined || codecOf(cid) !== Codec.dagPb) return undefined
  const node = await loadNode(dag, cid)
  if (node.type !== 'file') return undefined
  const [from, to] = bytes.map((offset) => (offset < 0 ? node.content.size + offset : offset)) as [number, number]
  return { start: Math.max(0, from), end: Math.min(node.content.size, to + 1) }
}

/** The blocks that `work` reads, in order. It gets a Dag with empty caches, so that none is missed. */
async function blocksRead(dag: Dag, work: (spy: Dag) => Promise<unknown>): Promise<Cid[]> {
  const { store, signal } = dag
  const read = new Set<Cid>()
  const get = (cid: Cid): Promise<Buffer> => {
    read.add(cid)
    return store.get(cid, signal)
  }
  await work(
    new Dag({ get, localSize: (cid) => store.localSize(cid), put: (cid, bytes) => store.put(cid, bytes) }, signal),
  )
  return [...read]
}

async function below(dag: Dag, { cid, range }: Visit, bytes: Buffer, scope: Selection['scope']): Promise<Visit[]> {
  if (scope === 'block' || codecOf(cid) === Codec.raw) return []
  if (range === undefined) return (await linksWithin(scope, cid, bytes)).map((link) => ({ cid: link }))
  const block = await dag.load(cid)
  if (block.type === 'metadata') return block.links.slice(0, 1).map((link) => ({ cid: link.cid, range }))
  if (block.type !== 'file' || range.start >= range.end) return []
  return childrenIn(block, range.start, range.end).map(({ cid, start, size }) => {
    const isWhole = range.start <= start && range.end >= start + size
    return { cid, range: isWhole ? undefined : { start: range.start - start, end: range.end - start } }
  })
}
