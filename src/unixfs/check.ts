import { CidfsError, messageOf } from '../errors.js'
import { type Cid, Codec, codecOf, formatCid, multihashOf } from '../ipld/cid.js'
import type { Link } from '../ipld/dag-pb.js'
import { pacer } from '../ipld/scheduling.js'
import type { ShardBlock } from './block.js'
import { type Dag, malformedNode } from './dag.js'
import { entryIn, listEntries, loadSubShard } from './directory.js'
import { type Content, childrenIn, loadFileBlock, MAX_FILE_DEPTH } from './file-blocks.js'
import { loadHardLinks, UnusableTable } from './hard-link-table.js'
import type { Name } from './name.js'
import { isDirectory, loadNode } from './node.js'
import { prefixWidth } from './shard-format.js'

export interface Damage {
  readonly path: Name
  readonly reason: string
  /** Only which of its names are one file is lost. */
  readonly isTable: boolean
}

/** Past this many, a damaged directory that repeats is named as a whole, since a small DAG can repeat one without end. */
const MAX_REPEATED_PATHS = 100_000

/** A node where it was first met, with the ways to the damage that it has or leads to. */
interface Visit {
  readonly parent: Visit | undefined
  /** Undefined for a shard below a directory's root. */
  readonly name: Name | undefined
  fault?: Omit<Damage, 'path'>
  damaged?: [Visit['name'], Visit][]
}

interface Step {
  readonly cid: Cid
  readonly path: Name
  readonly visit: Visit
  /** For a shard: its directory, and the way from there. Versions of a large directory have most shards in common. */
  readonly within?: { readonly root: ShardBlock; readonly buckets: readonly number[] }
}

const keyOf = ({ cid, within }: Step): string => (within ? `${within.root.fanout} ${within.buckets} ${cid}` : cid)

const isDamaged = ({ fault, damaged }: Visit): boolean => fault !== undefined || damaged !== undefined

/** Tells a directory, and those above it, of damage under a name. */
function noteDamage(directory: Visit | undefined, name: Visit['name'], visit: Visit): void {
  let entry: [Visit['name'], Visit] = [name, visit]
  for (let at = directory; at !== undefined; at = at.parent) {
    const wasDamaged = isDamaged(at)
    at.damaged ??= []
    at.damaged.push(entry)
    if (wasDamaged) return
    entry = [at.name, at]
  }
}

/**
 * Checks the structure of trees whose hashes have been checked already. A subtree that repeats is checked once, and its
 * damage is named in each place.
 */
export class TreeChecker {
  readonly #dag: Dag
  readonly #damaged: Pick<ReadonlySet<string>, 'has'>
  readonly #directories = new Map<string, Visit>()
  /** The height of each branch of a file that was found sound. */
  readonly #heights = new Map<Cid, number>()
  readonly #pace = pacer()
  #repeatedPaths = 0

  /** `damaged` holds the multihashes of the blocks that failed. `dag` must not fetch. */
  constructor(dag: Dag, damaged: Pick<ReadonlySet<string>, 'has'>) {
    this.#dag = dag
    this.#damaged = damaged
  }

  async *check(root: Cid, rootPath: Name): AsyncGenerator<Damage> {
    // Depth first, so a directory is done by the time that it is met again.
    const pending: Step[] = [{ cid: root, path: rootPath, visit: { parent: undefined, name: '' } }]
    for (let step = pending.pop(); step !== undefined; step = pending.pop()) {
      const { path, visit } = step
      const earlier = this.#directories.get(keyOf(step))
      if (earlier !== undefined && isDamaged(earlier)) {
        noteDamage(visit.parent, visit.name, earlier)
        yield* this.#repeat(earlier, path)
      }
      if (earlier !== undefined) continue
      await this.#pace()
      try {
        await this.#open(step, pending)
      } catch (error) {
        visit.fault = { reason: messageOf(error).split(';')[0] as string, isTable: error instanceof UnusableTable }
        noteDamage(visit.parent, visit.name, visit)
        yield { path, ...visit.fault }
      }
    }
  }

  /** Checks one node or shard, and adds what lies below it. */
  async #open(step: Step, pending: Step[]): Promise<void> {
    const { cid, path, visit, within } = step
    this.#sizeOf(cid)
    const node = within
      ? await loadSubShard(this.#dag, step, within.root.fanout, within.buckets.length)
      : await loadNode(this.#dag, cid)
    if (node.type === 'file') await this.#checkContent(node.content, 0)
    if (!isDirectory(node)) return
    this.#directories.set(keyOf(step), visit)
    const add = ({ cid, name }: Link): unknown =>
      pending.push({ cid, path: `${path}/${name}`, visit: { parent: visit, name } })
    if (node.type === 'flat') for await (const entry of listEntries(this.#dag, node)) add(entry)
    else {
      const root = within?.root ?? node
      for (const [at, link] of node.links.entries()) {
        const buckets = [...(within?.buckets ?? []), node.buckets[at] as number]
        const entry = link.name.length > prefixWidth(node.fanout) ? entryIn(node, link, buckets) : undefined
        if (entry === undefined)
          pending.push({ cid: link.cid, path, visit: { parent: visit, name: undefined }, within: { root, buckets } })
        else if (entry.name !== root.attrs.posix?.hardLinksEntry) add(entry)
      }
    }
    if (within === undefined) await loadHardLinks(this.#dag, node)
  }

  *#repeat(top: Visit, topPath: Name): Generator<Damage> {
    const pending = [{ visit: top, path: topPath }]
    for (const { visit, path } of pending) {
      const { fault, damaged = [] } = visit
      if (fault) yield { path, ...fault }
      this.#repeatedPaths += damaged.length
      if (this.#repeatedPaths <= MAX_REPEATED_PATHS)
        for (const [name, below] of damaged)
          pending.push({ visit: below, path: name === undefined ? path : `${path}/${name}` })
      else if (damaged.length > 0)
        yield { path, reason: 'it has damage that is named under another path', isTable: false }
    }
  }

  #sizeOf(cid: Cid): number {
    if (this.#damaged.has(multihashOf(cid))) throw new CidfsError('EIO', `block ${formatCid(cid)} is damaged`)
    const size = this.#dag.store.localSize(cid)
    if (size === undefined) throw new CidfsError('EIO', `block ${formatCid(cid)} is missing`)
    return size
  }

  /** Returns the height. */
  async #checkContent(content: Content, depth: number): Promise<number> {
    const length = this.#sizeOf(content.cid)
    if (codecOf(content.cid) === Codec.raw && length === content.size && depth <= MAX_FILE_DEPTH) return 0
    const block = await loadFileBlock(this.#dag, content, depth)
    let height = this.#heights.get(content.cid)
    if (height === undefined) {
      height = 0
      for (const child of childrenIn(block, 0, block.size)) {
        height = Math.max(height, 1 + (await this.#checkContent(child, depth + 1)))
      }
      if (height > 0) this.#heights.set(content.cid, height)
    }
    if (depth + height > MAX_FILE_DEPTH) throw malformedNode(content.cid, `it is over ${MAX_FILE_DEPTH} levels deep`)
    return height
  }
}
