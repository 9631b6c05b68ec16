import { type Log, messageOf } from '../../errors.js'
import type { Name } from '../../unixfs/name.js'
import type { InodeTable } from '../../vfs/inode-table.js'
import { busyNames, seesEveryProcess } from './busy-names.js'
import type { Device } from './device.js'
import type { Notices } from './notices.js'

/** Of the table's limit. Past it, PRUNE is not keeping up: it leaves a directory in which a name was looked for in vain. */
const PRUNE_SLACK = 1.25
/** Of the table's limit. */
const BATCH_SHARE = 1 / 256
/** For each inode that is added. Some are in use and stay. */
const TRIES = 3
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
  readonly #device: Device
  readonly #notices: Notices
  readonly #options: ShedOptions
  readonly #batch: number
  /** How many more inodes may be tried. It keeps the work in step with the lookups when most inodes are in use. */
  #tries = 0
  #isShedding = false
  #busy = { names: new Set<Name>(), at: -Infinity }

  constructor(table: InodeTable, { device, notices }: { device: Device; notices: Notices }, options: ShedOptions) {
    this.#table = table
    this.#device = device
    this.#notices = notices
    this.#options = options
    this.#batch = Math.ceil(table.limit * BATCH_SHARE)
  }

  noteCrowded(): void {
    this.#tries = Math.min(this.#tries + TRIES, this.#table.size * TRIES)
    if (this.#isShedding || this.#tries < this.#batch * TRIES) return
    this.#isShedding = true
    this.#shed()
      .catch((error) => this.#options.log.debug(`shedding inodes: ${messageOf(error)}`))
      .finally(() => {
        this.#isShedding = false
      })
  }

  /** What PRUNE leaves is exactly what is in use. Without it, a file counts if its name is that of one in use. */
  async pickInUse(ids: readonly number[]): Promise<number[]> {
    const table = this.#table
    if (!this.#options.canPrune) {
      const busy = await busyNames()
      return ids.filter((id) => [...table.locate(id)].some(({ name }) => busy.has(name)))
    }
    // A RELEASE that is still to be answered holds its inode.
    this.#device.drain()
    for (let at = 0; at < ids.length; at += this.#batch) {
      await this.#notices.prune(ids.slice(at, at + this.#batch))
      this.#device.drain()
    }
    return ids.filter((id) => table.has(id))
  }

  async #shed(): Promise<void> {
    const table = this.#table
    const { canPrune } = this.#options
    for (; this.#tries > 0 && table.size > table.limit; this.#tries -= this.#batch) {
      const ids = table.pickOldest(this.#batch)
      if (canPrune) await this.#notices.prune(ids)
      if (!canPrune || table.size > table.limit * PRUNE_SLACK) await this.#dropNames(ids)
    }
    this.#tries = 0
  }

  async #dropNames(ids: readonly number[]): Promise<void> {
    const table = this.#table
    // A process that cannot be seen may be in any directory, or have a mount on any file of a container's root.
    const seesAll = await seesEveryProcess()
    if (!seesAll && this.#options.isContainerRoot) return
    for (const id of ids) {
      if (!table.has(id) || (!seesAll && table.get(id).stat().attributes.type === 'directory')) continue
      if (performance.now() - this.#busy.at > BUSY_NAMES_MS)
        this.#busy = { names: await busyNames(), at: performance.now() }
      for (const { parent, name } of [...table.locate(id)]) {
        if (!this.#busy.names.has(name) && table.has(parent)) await this.#notices.dropEntry(parent, name)
      }
    }
  }
}
