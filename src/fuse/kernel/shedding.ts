import { type Log, messageOf } from '../../errors.js'
import type { InodeTable } from '../../vfs/inode-table.js'
import { busyNames, seesEveryProcess } from './busy-names.js'
import type { Notices } from './notices.js'

/** Of the table's limit. Past it, PRUNE is not keeping up: it leaves a directory in which a name was looked for in vain. */
const PRUNE_SLACK = 1.25
/** How long what /proc showed is trusted. */
const BUSY_NAMES_MS = 500

export interface ShedOptions {
  /** Whether the kernel has PRUNE, which came in Linux 6.18. */
  readonly canPrune: boolean
  /** Whether the mount is meant as a container's root, with other mounts on it. */
  readonly isContainerRoot: boolean
  readonly log: Log
}

/**
 * Makes the kernel forget inodes, so that memory stays bounded. PRUNE drops only what nothing uses. The older way,
 * dropping a name, also detaches what is mounted on it and makes `getcwd` fail below it, so it spares names in use.
 */
export class Shedder {
  readonly #table: InodeTable
  readonly #notices: Notices
  readonly #options: ShedOptions
  readonly #waiting = new Set<number>()
  #isDropping = false

  constructor(table: InodeTable, notices: Notices, options: ShedOptions) {
    this.#table = table
    this.#notices = notices
    this.#options = options
  }

  shed(ids: readonly number[]): void {
    const { canPrune, log } = this.#options
    if (canPrune) void this.#notices.prune(ids)
    if (canPrune && this.#table.size <= this.#table.limit * PRUNE_SLACK) return
    for (const id of ids) this.#waiting.add(id)
    if (this.#isDropping) return
    this.#isDropping = true
    this.#dropNames()
      .catch((error) => log.debug(`shedding inodes: ${messageOf(error)}`))
      .finally(() => {
        this.#waiting.clear()
        this.#isDropping = false
      })
  }

  async #dropNames(): Promise<void> {
    const table = this.#table
    // A process that cannot be seen may be in any directory, or have a mount on any file of a container's root.
    const seesAll = await seesEveryProcess()
    if (!seesAll && this.#options.isContainerRoot) return
    let busy = new Set<string>()
    let busyAt = -Infinity
    for (const id of this.#waiting) {
      this.#waiting.delete(id)
      if (performance.now() - busyAt > BUSY_NAMES_MS) {
        busy = await busyNames()
        busyAt = performance.now()
      }
      if (!table.has(id) || (!seesAll && table.get(id).stat().attributes.type === 'directory')) continue
      for (const { parent, name } of [...table.locate(id)]) {
        if (!busy.has(name) && table.has(parent)) await this.#notices.dropEntry(parent, name)
      }
    }
  }
}
