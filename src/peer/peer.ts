import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import type { PeerSettings } from '../config/settings.js'
import { CidfsError, during, errnoOf, type Log } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import type { CallOptions, Handlers } from './channel.js'
import type { Announcement, HostMethods, Offer, PeerMethods } from './contract.js'
import { type PeerFiles, parseSwarmKey } from './files.js'
import type { PeerProcess } from './peer-process.js'

const RESTART_MS = { first: 100, max: 30_000 }
/** A process that lived this long ended by bad luck, and is started again at once. */
const STEADY_MS = 60_000
/** How many of the peer's processes may end under one call before it fails. */
const MAX_TRIES = 3

/** What makes a peer the repo's own. One process at a time has it. */
export interface Residence {
  identity(): Promise<Buffer>
  readonly offer: Offer
}

/** The libp2p peer, seen from outside its process. That starts with the first call, and again whenever it ends. */
export class Peer {
  readonly settings: PeerSettings
  /** The bytes of the blocks that it has served. */
  sentBytes = 0
  readonly #files: PeerFiles
  readonly #log: Log
  #residence: Residence | undefined
  #announcement: Announcement | undefined
  #starting: Promise<PeerProcess> | undefined
  #process: PeerProcess | undefined
  #calls = 0
  #crashes = 0
  #notBefore = 0
  readonly #closing = new AbortController()
  #onClosed!: () => void
  /** Resolves when `close` has ended its process. */
  readonly closed = new Promise<void>((resolve) => {
    this.#onClosed = resolve
  })

  constructor(settings: PeerSettings, files: PeerFiles, log: Log) {
    this.settings = settings
    this.#files = files
    this.#log = log
  }

  get isRunning(): boolean {
    return this.#starting !== undefined
  }

  async call<M extends keyof PeerMethods>(
    method: M,
    argument: Parameters<PeerMethods[M]>[0],
    options: CallOptions = {},
  ): Promise<ReturnType<PeerMethods[M]>> {
    if (this.#calls++ === 0) this.#process?.setNeeded(true)
    try {
      for (let tries = 1; ; tries++) {
        try {
          const { channel } = await this.#running()
          return (await channel.call(method, argument as never, options)) as ReturnType<PeerMethods[M]>
        } catch (error) {
          if (errnoOf(error) !== 'ECHILD' || tries === MAX_TRIES || options.signal?.aborted) throw error
        }
      }
    } finally {
      if (--this.#calls === 0 && !this.#closing.signal.aborted) this.#process?.setNeeded(false)
    }
  }

  /** Starts nothing. A peer that runs as a guest gives way to one with the repo's identity. */
  async reside(residence: Residence): Promise<void> {
    this.#residence = residence
    await this.#stop()
  }

  /** Replaces what is announced. The peer runs from then on, unless that is nothing. */
  async announce(announcement: Announcement): Promise<void> {
    const isEmpty = announcement.roots.length + announcement.records.length === 0
    this.#announcement = isEmpty ? undefined : announcement
    if (!isEmpty || this.isRunning) await this.call('announce', announcement)
  }

  async close(): Promise<void> {
    this.#closing.abort()
    await this.#stop()
    this.#onClosed()
  }

  async #stop(): Promise<void> {
    const process = this.#process
    if (process === undefined) return
    this.#process = undefined
    this.#starting = undefined
    await process.stop()
  }

  #running(): Promise<PeerProcess> {
    if (this.#starting !== undefined) return this.#starting
    const starting = this.#start()
    this.#starting = starting
    starting.catch(() => {
      if (this.#starting === starting) this.#starting = undefined
    })
    return starting
  }

  async #start(): Promise<PeerProcess> {
    const { signal } = this.#closing
    const { PeerProcess } = await import('./peer-process.js')
    const pause = this.#notBefore - performance.now()
    if (pause > 0) await sleep(pause, undefined, { signal }).catch(() => {})
    const swarmKey = this.#swarmKey()
    if (signal.aborted) throw new CidfsError('EINTR', 'interrupted')
    const process = new PeerProcess(this.#handlers(), this.#log)
    this.#process = process
    const startedAt = performance.now()
    void process.ended.then((reason) => this.#ended(process, reason, performance.now() - startedAt))
    try {
      const identity = await this.#residence?.identity()
      const { settings } = this
      await process.channel.call('start', { settings, identity, swarmKey, knownPeersPath: this.#files.knownPeers })
      if (this.#announcement !== undefined) await process.channel.call('announce', this.#announcement)
      return process
    } catch (error) {
      if (this.#process === process) {
        this.#backOff()
        await this.#stop()
      }
      throw error
    }
  }

  #ended(process: PeerProcess, reason: string, ageMs: number): void {
    if (this.#process !== process) return
    this.#process = undefined
    this.#starting = undefined
    if (ageMs > STEADY_MS) this.#crashes = 0
    this.#backOff()
    this.#log.warn(`the peer ended (${reason}), and will be started again`)
    if (this.#announcement !== undefined) this.call('pulse', undefined).catch(() => {})
  }

  #backOff(): void {
    this.#notBefore = performance.now() + Math.min(RESTART_MS.max, RESTART_MS.first * 2 ** this.#crashes++)
  }

  #swarmKey(): Buffer | undefined {
    const path = this.settings.swarmKeyPath
    try {
      return path === undefined ? undefined : parseSwarmKey(readFileSync(path))
    } catch (error) {
      throw during(`cannot use ${path}`, error)
    }
  }

  #handlers(): Handlers<HostMethods> {
    const read = async (cids: readonly Cid[]): Promise<(Buffer | undefined)[]> => {
      const blocks = (await this.#residence?.offer.read(cids)) ?? []
      for (const block of blocks) this.sentBytes += block?.length ?? 0
      return blocks
    }
    return {
      sizesOf: (cids) => this.#residence?.offer.sizesOf(cids) ?? [],
      read,
      warn: (message) => void this.#log.warn(message),
      debug: (message) => void this.#log.debug(`peer: ${message}`),
    }
  }
}
