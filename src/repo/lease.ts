import { randomUUID } from 'node:crypto'
import { closeSync, fstatSync, openSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { errnoOf } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { readIfPresent } from './durable-file.js'
import { openLocked, tryLock, tryOpenLocked, unlock } from './file-lock.js'
import type { Packs } from './packs.js'
import { isDiskFull } from './space.js'

/**
 * Keeps a tree from collection. Of a tree that is held only for `reading`, what was fetched may still be dropped when
 * room is needed, since it can be fetched again.
 */
export type Hold = (trees: Cid | readonly Cid[], purpose?: 'reading') => Promise<void>

type Place = Pick<Packs, 'disk' | 'paths' | 'space' | 'index'>

const Kind = { needed: 'N', reading: 'R' } as const

/**
 * A list of trees that a live process needs and has not pinned. It is a locked file that a collection reads at its
 * start, so an entry only counts if it was made while no collection ran.
 */
export class Lease {
  readonly #place: Place
  readonly #path: string
  readonly #fd: number
  readonly #gcLock: number
  #length = 0

  constructor(place: Place) {
    this.#place = place
    this.#gcLock = openSync(place.paths.gcLock, 'a+', 0o600)
    try {
      ;[this.#path, this.#fd] = this.#withRoom(0, () => createLocked(place.paths.leases))
    } catch (error) {
      closeSync(this.#gcLock)
      throw error
    }
  }

  /** Lists blocks in a pack that this process has locked, which a running collection leaves alone. */
  add(cids: readonly Cid[], purpose?: 'reading'): void {
    const kind = Kind[purpose ?? 'needed']
    const bytes = Buffer.from(cids.map((cid) => kind + String.fromCharCode(cid.length) + cid).join(''), 'latin1')
    this.#withRoom(bytes.length, () => this.#place.disk.writeNow(this.#fd, bytes, this.#length))
    this.#length += bytes.length
  }

  /** Lists a block if no collection is running and `isPresent`, which is asked while none can start. */
  tryAdd(cid: Cid, isPresent: () => boolean, purpose?: 'reading'): boolean {
    if (!tryLock(this.#gcLock, 'shared')) return false
    try {
      if (!isPresent()) return false
      this.add([cid], purpose)
      return true
    } finally {
      unlock(this.#gcLock)
    }
  }

  /** Waits out a running collection, then lists a tree. Whatever of it is here on return stays. */
  readonly hold: Hold = async (trees, purpose) => {
    const lock = await openLocked(this.#place.paths.gcLock, 'shared')
    try {
      this.add([trees].flat(), purpose)
      // What this process knew to be here may have been collected since.
      this.#place.index.refresh()
    } finally {
      closeSync(lock)
    }
  }

  end(): void {
    try {
      rmSync(this.#path, { force: true })
    } catch {
      // The next collection removes it.
    }
    closeSync(this.#fd)
    closeSync(this.#gcLock)
  }

  #withRoom<T>(bytes: number, write: () => T): T {
    for (;;) {
      try {
        return write()
      } catch (error) {
        if (!isDiskFull(error) || !this.#place.space.spend(bytes, 'lease')) throw error
      }
    }
  }
}

/** Runs `work` with a lease of its own, which keeps the trees that it holds and nothing that the process stores. */
export async function whileHolding<T>(place: Place, work: (hold: Hold) => Promise<T>): Promise<T> {
  const lease = new Lease(place)
  try {
    return await work(lease.hold)
  } finally {
    lease.end()
  }
}

function createLocked(directory: string): [path: string, fd: number] {
  for (;;) {
    const path = join(directory, randomUUID())
    const fd = tryOpenLocked(path, 'exclusive', 'wx')
    if (fd === undefined) continue
    // A collection may have taken it for a dead process's, between its creation and its lock.
    if (fstatSync(fd).nlink > 0) return [path, fd]
    closeSync(fd)
  }
}

/** What every live process has leased. Removes the leases of dead ones. */
export function readLeases({ disk, paths }: Place): Record<keyof typeof Kind, Cid[]> {
  const leased = { needed: [] as Cid[], reading: [] as Cid[] }
  for (const name of disk.list(paths.leases)) {
    const path = join(paths.leases, name)
    if (removeIfAbandoned(path)) continue
    const list = readIfPresent(path, disk)?.toString('latin1') ?? ''
    for (let at = 0; at < list.length; ) {
      // The longest CID has 256 bytes, and none has 0.
      const end = at + 2 + (list.charCodeAt(at + 1) || 256)
      if (end <= list.length)
        leased[list[at] === Kind.reading ? 'reading' : 'needed'].push(list.slice(at + 2, end) as Cid)
      at = end
    }
  }
  return leased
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
