import { CidfsError, messageOf } from '../errors.js'
import { type Cid, Codec, codecOf, formatCid, multihashOf } from '../ipld/cid.js'
import { pacer } from '../ipld/scheduling.js'
import { type Dag, malformedNode } from './dag.js'
import { listEntries } from './directory.js'
import { type Content, childrenIn, loadFileBlock, MAX_FILE_DEPTH } from './file-blocks.js'
import { loadHardLinks, UnusableTable } from './hard-link-table.js'
import type { Name } from './name.js'
import { isDirectory, loadNode } from './node.js'

export interface Damage {
  readonly path: Name
  readonly reason: string
  /** Only which of its names are one file is lost. */
  readonly isTable: boolean
}

/** Checks the structure of trees whose hashes have been checked already. A subtree that repeats is checked once. */
export class TreeChecker {
  readonly #dag: Dag
  readonly #damaged: Pick<ReadonlySet<string>, 'has'>
  readonly #directories = new Set<Cid>()
  /** The height of each branch of a file that was found sound. */
  readonly #heights = new Map<Cid, number>()
  readonly #pace = pacer()

  /** `damaged` holds the multihashes of the blocks that failed. `dag` must not fetch. */
  constructor(dag: Dag, damaged: Pick<ReadonlySet<string>, 'has'>) {
    this.#dag = dag
    this.#damaged = damaged
  }

  async *check(root: Cid, rootPath: Name): AsyncGenerator<Damage> {
    const pending = [{ cid: root, path: rootPath }]
    for (let next = pending.pop(); next !== undefined; next = pending.pop()) {
      const { cid, path } = next
      if (this.#directories.has(cid)) continue
      await this.#pace()
      try {
        this.#sizeOf(cid)
        const node = await loadNode(this.#dag, cid)
        if (node.type === 'file') await this.#checkContent(node.content, 0)
        if (!isDirectory(node)) continue
        this.#directories.add(cid)
        for await (const entry of listEntries(this.#dag, node))
          pending.push({ cid: entry.cid, path: `${path}/${entry.name}` })
        await loadHardLinks(this.#dag, node)
      } catch (error) {
        yield { path, reason: messageOf(error).split(';')[0] as string, isTable: error instanceof UnusableTable }
      }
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
