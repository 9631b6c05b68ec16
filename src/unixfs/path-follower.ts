import type { Cid } from '../ipld/cid.js'
import { cidAt } from './cid-at.js'
import type { Dag } from './dag.js'
import { glanceAtEntry } from './glance.js'
import type { Name } from './name.js'

/** Finds one path in a series of similar trees. It goes no further down than where a tree equals the one before. */
export class PathFollower {
  readonly #dag: Dag
  readonly #names: readonly Name[]
  /** What was met on the way down the last tree. */
  readonly #way: (Cid | undefined)[] = []

  constructor(dag: Dag, names: readonly Name[]) {
    this.#dag = dag
    this.#names = names
  }

  /** Undefined if the path is not in this tree. After a failure, the follower is of no more use. */
  async cidIn(root: Cid): Promise<Cid | undefined> {
    let cid: Cid | undefined = root
    for (let depth = 0; depth <= this.#names.length && cid !== this.#way[depth]; depth++) {
      this.#way[depth] = cid
      const name = this.#names[depth]
      if (cid !== undefined && name !== undefined) {
        cid = glanceAtEntry(this.#dag, cid, name) ?? (await cidAt(this.#dag, cid, [name]))
      }
    }
    return this.#way[this.#names.length]
  }
}
