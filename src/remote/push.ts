import { during } from '../errors.js'
import { frameHead } from '../ipld/car-frame.js'
import { asRaw, type Cid, Codec, codecOf, formatCid, inlineBlockOf, tryParseCid } from '../ipld/cid.js'
import { decodeDagPb } from '../ipld/dag-pb.js'
import { linksOf, mayHaveLinks } from '../ipld/links.js'
import type { BlockStore } from '../ipld/store.js'
import { PACK_HEADER } from '../repo/pack-format.js'
import { RemoteFailure } from './failure.js'
import type { Kubo } from './kubo.js'
import { withPatience } from './patience.js'
import { firstTimeOnly, walk } from './walk.js'

const PARALLEL_CHECKS = 16
const BATCH = { bytes: 8 * 1024 * 1024, blocks: 2000 }
/** Commands that report no progress get this many timeouts. */
const SLOW = 10
/** Of Kubo's pins. Only a passing one is ever removed. */
const PIN_NAME = { lasting: 'cidfs', passing: 'cidfs-latest' }
/** A listing of pins is given up after this many that its filter should have left out. */
const MAX_UNFILTERED_PINS = 10_000

export interface Pushed {
  readonly sentBlocks: number
  readonly sentBytes: number
}

export interface PushOptions {
  /** The tree is one version of many, whose pin `releasePin` is to remove later. */
  readonly isPassing?: boolean
  /** The version before. If Kubo still pins it, the parts that did not change are not even looked at. */
  readonly previous?: Cid | undefined
  readonly signal?: AbortSignal | undefined
  /** Told of the length of each block that is sent. */
  readonly onBytes?: ((bytes: number) => void) | undefined
}

/** A block to look at, and the one that had its place in the version before. */
interface Step {
  readonly cid: Cid
  readonly before: Cid | undefined
}

/** Sends Kubo the blocks of a tree that it lacks, and pins the tree there. */
export async function pushTree(kubo: Kubo, store: BlockStore, root: Cid, options: PushOptions = {}): Promise<Pushed> {
  const { isPassing = false, previous, signal } = options
  // A pin that is there already may be the user's own, which must keep its name and not turn into a passing one.
  const existing = await pinNameOf(kubo, root, signal)
  if (isPassing && existing !== undefined) return { sentBlocks: 0, sentBytes: 0 }
  const previousName = previous && (await pinNameOf(kubo, previous, signal))
  const before = previousName === undefined ? undefined : previous
  const pushed = await sendMissing(kubo, store, { cid: root, before }, options)
  if (isPassing && before !== undefined && previousName === PIN_NAME.passing) {
    // This walks only what changed, and the new pin takes the old one's name.
    const query = { arg: [formatCid(before), formatCid(root)], unpin: 'false' }
    await kubo.run('pin/update', { query }, signal, kubo.timeoutMs * SLOW)
  } else if (existing === undefined || existing === PIN_NAME.passing) {
    await pin(kubo, root, isPassing ? PIN_NAME.passing : PIN_NAME.lasting, signal)
  }
  return pushed
}

/** Removes Kubo's pin of a tree if it is a passing one. IPFS Cluster's proxy tells no names, so its pins all stay. */
export async function releasePin(kubo: Kubo, root: Cid, signal?: AbortSignal): Promise<void> {
  if ((await pinNameOf(kubo, root, signal)) === PIN_NAME.passing)
    await kubo.run('pin/rm', { query: { arg: formatCid(root) } }, signal)
}

async function sendMissing(kubo: Kubo, store: BlockStore, start: Step, options: PushOptions): Promise<Pushed> {
  const { signal, onBytes } = options
  const total = { sentBlocks: 0, sentBytes: 0 }
  let batch = { parts: [] as Buffer[], blocks: 0, bytes: 0 }
  let sending: Promise<unknown> = Promise.resolve()
  const flush = (): Promise<unknown> => {
    const call = { query: { 'pin-roots': 'false', 'allow-big-block': 'true' }, file: [PACK_HEADER, ...batch.parts] }
    batch = { parts: [], blocks: 0, bytes: 0 }
    sending = sending.then(() => kubo.run('dag/import', call, signal, kubo.timeoutMs * SLOW))
    return sending
  }
  const send = async (cid: Cid, block: Buffer): Promise<void> => {
    // Kubo keeps blocks by multihash, and as plain bytes it takes them whatever their codec.
    batch.parts.push(frameHead(asRaw(cid), block.length), block)
    onBytes?.(block.length)
    total.sentBlocks++
    total.sentBytes += block.length
    batch.bytes += block.length
    if (++batch.blocks >= BATCH.blocks || batch.bytes >= BATCH.bytes) await flush()
  }

  const isNew = firstTimeOnly<Cid>()
  await walk(start, PARALLEL_CHECKS, async ({ cid, before }) => {
    const isThere = inlineBlockOf(cid) !== undefined || (await hasBlock(kubo, cid, signal))
    if (isThere && (!mayHaveLinks(cid) || (await hasTree(kubo, cid, signal)))) return []
    const block = await store.get(cid, signal)
    if (!isThere) await send(cid, block)
    return (await changedChildren(store, cid, block, before)).filter((step) => isNew(step.cid))
  })
  if (batch.blocks > 0) await flush()
  return total
}

async function changedChildren(store: BlockStore, cid: Cid, block: Buffer, before: Cid | undefined): Promise<Step[]> {
  const canCompare = before && [cid, before].every((node) => codecOf(node) === Codec.dagPb) && store.localSize(before)
  if (!canCompare) return (await linksOf(cid, block)).map((link) => ({ cid: link, before: undefined }))
  const oldLinks = decodeDagPb(await store.get(before)).links
  const unchanged = new Set(oldLinks.map((link) => link.cid))
  const byPlace = new Map(oldLinks.map((link, index) => [link.name || index, link.cid]))
  return decodeDagPb(block)
    .links.map((link, index) => ({ cid: link.cid, before: byPlace.get(link.name || index) }))
    .filter((step) => !unchanged.has(step.cid))
}

/** Undefined when Kubo answers that the command failed, as opposed to not answering. */
async function unlessMissing<T>(result: Promise<T>): Promise<T | undefined> {
  try {
    return await result
  } catch (error) {
    const { cause } = error as Error
    if (cause instanceof RemoteFailure && cause.kind === 'missing') return undefined
    throw error
  }
}

// `offline` keeps Kubo from searching the network for what it lacks.
async function hasBlock(kubo: Kubo, cid: Cid, signal?: AbortSignal): Promise<boolean> {
  const query = { arg: formatCid(asRaw(cid)), offline: 'true' }
  return (await unlessMissing(kubo.run('block/stat', { query }, signal))) !== undefined
}

async function hasTree(kubo: Kubo, cid: Cid, outer?: AbortSignal): Promise<boolean> {
  const query = { arg: formatCid(cid), offline: 'true', recursive: 'true', unique: 'true' }
  const listing = withPatience(kubo.timeoutMs, outer, async (signal, progress) => {
    for await (const { Err } of kubo.rpc.results<{ Err: string }>('refs', { query, signal })) {
      if (Err) return false
      progress()
    }
    return true
  })
  return (await unlessMissing(listing.catch(failedStep(kubo, 'refs')))) ?? false
}

/** Undefined if the tree is not pinned. */
async function pinNameOf(kubo: Kubo, cid: Cid, signal?: AbortSignal): Promise<string | undefined> {
  const query = { arg: formatCid(cid), type: 'recursive', names: 'true' }
  const reply = await unlessMissing(kubo.run<{ Keys: Record<string, { Name?: string }> }>('pin/ls', { query }, signal))
  const [found] = Object.values(reply?.Keys ?? {})
  if (found === undefined) return undefined
  return found.Name || ((await isListedAsPassing(kubo, cid, signal)) ? PIN_NAME.passing : '')
}

/** Before 0.38, Kubo tells names only in a listing of pins. Before 0.29 it does not filter one, nor does IPFS Cluster. */
async function isListedAsPassing(kubo: Kubo, cid: Cid, outer?: AbortSignal): Promise<boolean> {
  const query = { type: 'recursive', names: 'true', name: PIN_NAME.passing, stream: 'true' }
  const listing = withPatience(kubo.timeoutMs * SLOW, outer, async (signal) => {
    let others = 0
    for await (const listed of kubo.rpc.results<{ Cid: string; Name: string }>('pin/ls', { query, signal })) {
      if (tryParseCid(String(listed.Cid)) === cid) return listed.Name === PIN_NAME.passing
      if (listed.Name !== PIN_NAME.passing && ++others === MAX_UNFILTERED_PINS) break
    }
    return false
  })
  return (await unlessMissing(listing.catch(failedStep(kubo, 'pin/ls')))) ?? false
}

function pin(kubo: Kubo, root: Cid, name: string, outer?: AbortSignal): Promise<void> {
  const query = { arg: formatCid(root), name, progress: 'true' }
  return withPatience(kubo.timeoutMs, outer, async (signal, progress) => {
    let last: number | undefined
    for await (const { Progress } of kubo.rpc.results<{ Progress: number }>('pin/add', { query, signal })) {
      if (Progress !== last) progress()
      last = Progress
    }
  }).catch(failedStep(kubo, 'pin/add'))
}

const failedStep =
  (kubo: Kubo, command: string) =>
  (error: unknown): never => {
    throw during(`${kubo.name}: ${command}`, error)
  }
