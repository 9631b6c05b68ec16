import { setTimeout as sleep } from 'node:timers/promises'
import type { Libp2p } from '@libp2p/interface'
import { MAX_TIMER_MS } from '../../config/network.js'
import type { PeerSettings } from '../../config/settings.js'
import { type Log, messageOf } from '../../errors.js'
import { type Cid, toCID } from '../../ipld/cid.js'
import type { Announcement } from '../contract.js'
import type { Dht } from './dht.js'
import { putRecord } from './records.js'

const QUERY_MS = 120_000
const RECORD_INTERVAL_MS = 3600_000
const RETRY_MS = 60_000
/** The pause between entries grows with each, so that a small tree is soon announced and a large one costs little. */
const PAUSE_MS = { step: 50, max: 3000 }
/** However short the interval is set. */
const MIN_WAIT_MS = 100
/** In a DHT of up to this many peers, every one of them should hold every record. */
const SMALL_TABLE = 20

interface Task {
  /** Resolves to whether any peer heard of it. */
  run(signal: AbortSignal): Promise<boolean>
  readonly intervalMs: number
  readonly isUrgent: boolean
  readonly cid?: Cid
  dueAt: number
}

/** Tells one DHT what this peer serves, and tells it again before that lapses. Roots and records never wait for entries. */
export class Announcer {
  readonly #dht: Dht
  readonly #provide: PeerSettings['provide']
  readonly #log: Log
  #tasks = new Map<string, Task>()
  readonly #sleepers = new Set<() => void>()

  constructor(libp2p: Libp2p, dht: Dht, provide: PeerSettings['provide'], log: Log) {
    this.#dht = dht
    this.#provide = provide
    this.#log = log
    dht.routingTable.addEventListener('peer:add', () => {
      const { size } = dht.routingTable
      if (size <= SMALL_TABLE) this.#repeat((task) => task.isUrgent || size === 1)
    })
    let addresses = ''
    libp2p.addEventListener('self:peer:update', () => {
      const before = addresses
      addresses = libp2p.getMultiaddrs().join()
      if (addresses !== before) this.#repeat((task) => task.isUrgent)
    })
    void this.#work(true)
    void this.#work(false)
  }

  set({ roots, entries, records }: Announcement): void {
    const tasks = new Map<string, Task>()
    const add = (key: string, task: Omit<Task, 'dueAt'>): void => {
      const old = this.#tasks.get(key)
      if (!tasks.has(key)) tasks.set(key, old?.isUrgent === task.isUrgent ? old : { ...task, dueAt: 0 })
    }
    for (const signed of records) {
      const run = async (signal: AbortSignal): Promise<boolean> => (await putRecord(this.#dht, signed, signal)) > 0
      add(signed.record.toString('base64'), { run, intervalMs: RECORD_INTERVAL_MS, isUrgent: true })
    }
    if (this.#provide !== undefined) {
      const { intervalMs, rootsOnly } = this.#provide
      for (const [at, cid] of [...roots, ...(rootsOnly ? [] : entries)].entries()) {
        add(cid, { run: (signal) => this.#provideOne(cid, signal), cid, intervalMs, isUrgent: at < roots.length })
      }
    }
    for (const [key, { cid }] of this.#tasks) {
      if (cid !== undefined && !tasks.has(key)) this.#dht.cancelReprovide(toCID(cid)).catch(() => {})
    }
    this.#tasks = tasks
    this.#repeat(() => false)
  }

  #repeat(isChosen: (task: Task) => boolean): void {
    for (const task of this.#tasks.values()) if (isChosen(task)) task.dueAt = 0
    for (const wake of this.#sleepers) wake()
  }

  async #work(isUrgent: boolean): Promise<never> {
    for (let pause = 0; ; ) {
      const tasks = [...this.#tasks.values()].filter((task) => task.isUrgent === isUrgent)
      // With nobody to tell, roots and records are still stored here, for whoever asks first.
      const task =
        isUrgent || this.#dht.routingTable.size > 0 ? tasks.find(({ dueAt }) => dueAt <= Date.now()) : undefined
      if (task === undefined) {
        pause = 0
        await this.#rest(
          tasks.reduce((first, { dueAt }) => (dueAt > 0 ? Math.min(first, dueAt) : first), Number.POSITIVE_INFINITY),
        )
        continue
      }
      const dueAt = Date.now() + Math.max(task.intervalMs, MIN_WAIT_MS)
      task.dueAt = dueAt
      const isHeard = await task.run(AbortSignal.timeout(QUERY_MS)).catch((error) => {
        this.#log.debug(`announcing: ${messageOf(error)}`)
        return false
      })
      if (!isHeard && task.dueAt === dueAt) task.dueAt = Math.min(dueAt, Date.now() + RETRY_MS)
      pause = Math.min(PAUSE_MS.max, pause + PAUSE_MS.step)
      if (!isUrgent) await sleep(pause)
    }
  }

  #rest(until: number): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer)
        this.#sleepers.delete(wake)
        resolve()
      }
      const timer = setTimeout(wake, Math.min(Math.max(MIN_WAIT_MS, until - Date.now()), MAX_TIMER_MS))
      this.#sleepers.add(wake)
    })
  }

  async #provideOne(cid: Cid, signal: AbortSignal): Promise<boolean> {
    let isHeard = false
    for await (const event of this.#dht.provide(toCID(cid), { signal })) {
      isHeard ||= event.name === 'PEER_RESPONSE' && event.messageName === 'ADD_PROVIDER'
    }
    return isHeard
  }
}
