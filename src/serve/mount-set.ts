import { setTimeout as sleep } from 'node:timers/promises'
import { CidfsError, errnoOf, type Log, messageOf } from '../errors.js'
import type { Mounted } from '../fuse/driver.js'
import type { RequestStats } from '../fuse/meter.js'
import { mountAt } from '../fuse/mount-table.js'
import { otherUse } from '../fuse/mount-users.js'
import { flushMappings, unmountDirectory } from '../fuse/unmount.js'

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const
const COMMIT_RETRY_MS = 2000
/** The kernel ends the connection as the last mount goes, but a namespace that has just ended holds its own for a while. */
const RELEASE = { looks: 25, everyMs: 200 }

interface Hooks {
  /** Adds the mounts. */
  start(): Promise<void>
  /** Runs when they are gone, before the last commit. */
  stop(): Promise<void>
}

/** The trees that the mounts can change. */
export interface Saver {
  /** Makes every change durable, by the quickest means. */
  syncAll(): Promise<void>
  commitAll(): Promise<void>
}

interface Member {
  readonly directory: string
  readonly device: string | undefined
  readonly mounted: Mounted
}

/** The mounts of one process. They end together, and the process does not end while it has changes to lose. */
export class MountSet {
  readonly #log: Log
  readonly #saver: Saver | undefined
  readonly #members = new Set<Member>()
  #end!: () => void
  readonly #ended = new Promise<void>((resolve) => {
    this.#end = resolve
  })
  #cannotSave = false

  constructor(log: Log, saver: Saver | undefined) {
    this.#log = log
    this.#saver = saver
  }

  add(directory: string, mounted: Mounted): void {
    const member = { directory, device: mountAt(directory)?.device, mounted }
    this.#members.add(member)
    void mounted.ended.then(() => {
      this.#members.delete(member)
      if (this.#members.size === 0) this.#end()
    })
  }

  /** By directory. */
  requests(): Map<string, RequestStats> {
    const none = { count: 0, totalMs: 0, byOperation: {}, pending: [] }
    return new Map(Array.from(this.#members, ({ directory, mounted }) => [directory, mounted.requests?.() ?? none]))
  }

  /** Returns after the last mount has gone and all is saved. */
  async run(hooks: Hooks): Promise<void> {
    const starting = hooks.start()
    const onSignal = (): void => {
      if (this.#cannotSave) process.exit(1)
      starting.then(() => this.unmount(true)).catch(this.#warn)
    }
    for (const signal of SIGNALS) process.on(signal, onSignal)
    try {
      await starting.catch(async (error) => {
        await this.unmount(true)
        throw error
      })
      await this.#ended
    } finally {
      // What is being stopped may be waiting for the network.
      await Promise.all([this.#sync(), hooks.stop().catch(this.#warn)])
      await this.#saveUntilDone()
      for (const signal of SIGNALS) process.off(signal, onSignal)
    }
  }

  /** Without `force`, fails and stays mounted if a mount is in use or changes cannot be saved. */
  async unmount(force: boolean): Promise<void> {
    const members = [...this.#members].reverse()
    if (force) {
      // First, since whoever sent a signal may soon send SIGKILL.
      await this.#sync()
      for (const member of members) await this.#takeAway(member)
      return
    }
    await this.#save()
    for (const { directory, device } of members) {
      const { use } = await otherUse(directory, device)
      if (use !== undefined)
        throw new CidfsError('EBUSY', `${directory} is busy: ${use}; end that first, or use --force`)
    }
    for (const member of members) await this.#release(member)
  }

  async #release(member: Member): Promise<void> {
    const { directory, device, mounted } = member
    if (isInPlace(member)) await unmountDirectory(directory, { detach: false })
    for (let looks = 0; looks < RELEASE.looks; looks++) {
      if (device === undefined || (await hasEnded(member))) return mounted.close()
      const { use, hasOtherMounts } = await otherUse(directory, device)
      // Nothing would ever unmount the idle copies that new namespaces made.
      if (hasOtherMounts && use === undefined) return this.#flushAndClose(member)
    }
    throw new CidfsError(
      'EBUSY',
      `${directory} is unmounted here, but a container or an overlay still has it, and it is served until that ends; ` +
        'to end it now, use --force',
    )
  }

  async #takeAway(member: Member): Promise<void> {
    const { directory, mounted } = member
    try {
      if (isInPlace(member)) await unmountDirectory(directory, { detach: false })
      return (await hasEnded(member)) ? await mounted.close() : await this.#flushAndClose(member)
    } catch (error) {
      if (errnoOf(error) === 'EBUSY') this.#log.warn(`${directory} is in use; its programs will get errors from it`)
    }
    await this.#flush(member)
    if (isInPlace(member)) await unmountDirectory(directory, { detach: true }).catch(this.#warn)
    await mounted.close()
  }

  async #flushAndClose(member: Member): Promise<void> {
    await this.#flush(member)
    await member.mounted.close()
  }

  /** Takes in, and saves, the pages that only the kernel has. */
  async #flush({ mounted, device }: Member): Promise<void> {
    if (this.#saver === undefined) return
    await (mounted.flush?.() ?? flushMappings(device)).catch(this.#warn)
    await this.#sync()
  }

  /** A failure shows again in the last save. */
  async #sync(): Promise<void> {
    await this.#saver?.syncAll().catch(() => {})
  }

  /** A commit needs room, and changes that are synced are safe without one: the next owner commits them. */
  async #save(): Promise<void> {
    await this.#saver?.commitAll().catch(() => this.#saver?.syncAll())
  }

  async #saveUntilDone(): Promise<void> {
    for (;;) {
      try {
        return await this.#save()
      } catch {
        if (!this.#cannotSave) this.#log.warn('unsaved changes remain: still trying; signal again to give them up')
        this.#cannotSave = true
        await sleep(COMMIT_RETRY_MS)
      }
    }
  }

  readonly #warn = (error: unknown): void => this.#log.warn(messageOf(error))
}

/** After a lazy unmount, what is at the directory is someone else's. */
function isInPlace({ directory, device }: Member): boolean {
  const row = mountAt(directory)
  return row !== undefined && row.device === device
}

const hasEnded = ({ mounted }: Member): Promise<boolean> =>
  Promise.race([mounted.ended.then(() => true), sleep(RELEASE.everyMs, false, { ref: false })])
