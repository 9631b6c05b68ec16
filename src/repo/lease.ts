import { randomUUID } from 'node:crypto'
import { closeSync, fstatSync, openSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { errnoOf } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { readIfPresent } from './durable-file.js'
import { openLocked, tryLock, tryOpenLocked, unlock } from './file-lock.js'
import type { RepoPaths } from './paths.js'

/**
 * A list of trees that a live process needs and has not pinned. It is a locked file that a collection reads at its
 * start, so an entry only counts if it was made while no collection ran.
 */
export class Lease {
  readonly #paths: RepoPaths
  readonly #path: string
  readonly #fd: number
  readonly #gcLock: number

  constructor(paths: RepoPaths) {
    this.#paths = paths
    ;[this.#path, this.#fd] = createLocked(paths.leases)
    this.#gcLock = openSync(paths.gcLock, 'a+', 0o600)
  }

  /** Lists blocks in a pack that this process has locked, which a running collection leaves alone. */
  add(cids: readonly Cid[]): void {
    writeFileSync(this.#fd, cids.map((cid) => String.fromCharCode(cid.length) + cid).join(''), 'latin1')
  }

  /** Lists a block if no collection is running and `isPresent`, which is asked while none can start. */
  tryAdd(cid: Cid, isPresent: () => boolean): boolean {
    if (!tryLock(this.#gcLock, 'shared')) return false
    try {
      if (!isPresent()) return false
      this.add([cid])
      return true
    } finally {
      unlock(this.#gcLock)
    }
  }

  /** Waits out a running collection, then lists a tree. Whatever of it is here on return stays. */
  async hold(cid: Cid): Promise<void> {
    const lock = await openLocked(this.#paths.gcLock, 'shared')
    try {
      this.add([cid])
    } finally {
      closeSync(lock)
    }
  }

  end(): void {
    rmSync(this.#path, { force: true })
    closeSync(this.#fd)
    closeSync(this.#gcLock)
  }
}

function createLocked(directory: string): [path: string, fd: number] {
  for (;;) {
    const path = join(directory, randomUUID())
    const fd = tryOpenLocked(path, 'exclusive', 'ax')
    if (fd === undefined) continue
    // A collection may have taken it for a dead process's, between its creation and its lock.
    if (fstatSync(fd).nlink > 0) return [path, fd]
    closeSync(fd)
  }
}

/** What every live process has leased. Removes the leases of dead ones. */
export function readLeases(paths: RepoPaths): Cid[] {
  const cids: Cid[] = []
  for (const name of readdirSync(paths.leases)) {
    const path = join(paths.leases, name)
    if (removeIfAbandoned(path)) continue
    const list = readIfPresent(path) ?? Buffer.alloc(0)
    for (let at = 0; at < list.length; ) {
      const end = at + 1 + (list[at] as number)
      if (end <= list.length) cids.push(list.toString('latin1', at + 1, end) as Cid)
      at = end
    }
  }
  return cids
}

function removeIfAbandoned(path: string): boolean {
  try {
    const fd = tryOpenLocked(path, 'exclusive', 'r')
    if (fd === undefined) return false
    rmSync(path, { force: true })
    closeSync(fd)
  } catch (error) {
    if (errnoOf(error) !== 'ENOENT') throw error
  }
  return true
}
