import { LRUCache } from 'lru-cache'
import type { Cid } from '../ipld/cid.js'
import type { Block } from '../unixfs/block.js'
import { type Dag, heapBytesOf } from '../unixfs/dag.js'
import type { DirNode } from './directory.js'

const MAX_BYTES = 48 * 1024 * 1024

/**
 * The stored nodes that the next commit will change, kept in memory from the edit on. The disk may damage one
 * meanwhile, or a remote go away, and the commit must not depend on either.
 */
export class NeededBlocks {
  /** Has them too. */
  readonly dag: Dag
  readonly #blocks = new LRUCache<Cid, Block>({ maxSize: MAX_BYTES })
  readonly #isOn: boolean

  /** A tree that is not durable has nothing to lose by a failure, and keeps none. */
  constructor(dag: Dag, isOn: boolean) {
    this.dag = isOn ? dag.preferring(this.#blocks) : dag
    this.#isOn = isOn
  }

  keep(block: Block): void {
    if (!this.#isOn || this.#blocks.get(block.cid) !== undefined) return
    this.#blocks.set(block.cid, block, { size: heapBytesOf(block) + (block.type === 'file' ? block.data.length : 0) })
  }

  /** After a commit. The next one stores the directories above the files that it left. */
  async renew(root: DirNode): Promise<void> {
    this.#blocks.clear()
    const pending = root.saved ? [] : [root]
    for (const directory of pending) {
      await directory.checks.keepChanged().catch(() => {})
      for (const name of directory.changed) {
        const child = directory.children.get(name)
        if (child?.storedType === 'directory') pending.push(child as DirNode)
      }
    }
  }
}
