import { setTimeout as sleep } from 'node:timers/promises'
import { errnoOf, type Log, messageOf } from '../errors.js'
import type { Mounted } from '../fuse/driver.js'
import { flushMappings, unmountDirectory } from '../fuse/unmount.js'

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const
const COMMIT_RETRY_MS = 2000

interface Hooks {
  /** Adds the mounts. */
  start(): Promise<void>
  /** Runs when they are gone, before the last commit. */
  stop(): Promise<void>
}

/** The mounts of one process. They end together, and the process does not end while it has changes to lose. */
export class MountSet {
  readonly #log: Log
  readonly #commit: () => Promise<void>
  readonly #mounts = new Map<string, Mounted>()
  #end!: () => void
  readonly #ended = new Promise<void>((resolve) => {
    this.#end = resolve
  })
  #cannotCommit = false

  constructor(log: Log, commit: () => Promise<void>) {
    this.#log = log
    this.#commit = commit
  }

  add(directory: string, mounted: Mounted): void {
    this.#mounts.set(directory, mounted)
    void mounted.ended.then(() => {
      this.#mounts.delete(directory)
      if (this.#mounts.size === 0) this.#end()
    })
  }

  /** Returns after the last mount has gone and all is committed. */
  async run(hooks: Hooks): Promise<void> {
    const starting = hooks.start()
    const onSignal = (): void => {
      if (this.#cannotCommit) process.exit(1)
      starting.then(() => this.unmount(true)).catch((error) => this.#log.warn(messageOf(error)))
    }
    for (const signal of SIGNALS) process.on(signal, onSignal)
    try {
      await starting.catch(async (error) => {
        await this.unmount(true)
        throw error
      })
      await this.#ended
    } finally {
      await hooks.stop()
      await this.#commitUntilDone()
      for (const signal of SIGNALS) process.off(signal, onSignal)
    }
  }

  /** Without `force`, fails and stays mounted if a mount is in use or the commit fails. */
  async unmount(force: boolean): Promise<void> {
    if (!force) await this.#commit()
    for (const [directory, mounted] of [...this.#mounts].reverse()) {
      try {
        await unmountDirectory(directory, { detach: false })
      } catch (error) {
        if (!force) throw error
        if (errnoOf(error) === 'EBUSY') this.#log.warn(`${directory} is in use; its programs will get errors from it`)
        await flushMappings(directory)
        await unmountDirectory(directory, { detach: true }).catch((failure) => this.#log.warn(messageOf(failure)))
      }
      await mounted.close()
    }
  }

  async #commitUntilDone(): Promise<void> {
    for (;;) {
      try {
        return await this.#commit()
      } catch {
        if (!this.#cannotCommit) this.#log.warn('unsaved changes remain: still trying; signal again to give them up')
        this.#cannotCommit = true
        await sleep(COMMIT_RETRY_MS)
      }
    }
  }
}
