import { setTimeout as sleep } from 'node:timers/promises'
import { MAX_TIMER_MS } from '../config/network.js'
import { CidfsError, type Log, messageOf } from '../errors.js'
import { parseCid } from '../ipld/cid.js'
import { coalesce } from '../ipld/scheduling.js'
import type { Remotes } from '../remote/remotes.js'
import type { Repo } from '../repo/repo.js'
import { deliver, destinationOf } from './delivery.js'
import { formatPointer, type KeyName, type Pointer } from './name.js'
import type { Names } from './names.js'
import { type Publication, treeRootOf } from './own-records.js'
import type { IpnsRecord, Terms } from './record.js'
import { searchRival } from './rival-search.js'
import { Signer } from './signer.js'

const RETRY_MS = { first: 1000, max: 60_000 }
/** A search for a rival record gets the timeout, doubled after each failure up to this many times. */
const MAX_DOUBLINGS = 3
/** The wait at shutdown for what is on its way. The rest is sent by the next mount. */
const LAST_SEND_MS = 3000

export interface NameStatus {
  readonly label: string
  readonly name: KeyName
  readonly value: string
  readonly sequence: string
  /** `local` when it has not been sent, and there is nowhere to send it. */
  readonly state: 'published' | 'pending' | 'local'
  readonly sentTo: string | null
  readonly sentAt: string | null
  /** Why the last attempt failed. */
  readonly error: string | null
}

/** The work in progress for one key. */
interface Outbox {
  readonly signer: Signer
  readonly sign: () => Promise<unknown>
  /** Never rejects. */
  readonly send: () => Promise<void>
  sending?: Promise<void>
  /** Ends the attempt that is under way. */
  attempt?: AbortController
  timer?: NodeJS.Timeout
  failures: number
  error: string | null
  /** The key whose last attempt ended with our record ahead of all others. */
  leads?: KeyName | undefined
}

/** Signs the local keys' records and sends them out, until they arrive and then again every period. */
export class Publisher {
  readonly #repo: Repo
  readonly #remotes: Remotes
  readonly #names: Names
  readonly #log: Log
  readonly #outboxes = new Map<string, Outbox>()
  readonly #closing = new AbortController()

  constructor(repo: Repo, remotes: Remotes, names: Names, log: Log) {
    this.#repo = repo
    this.#remotes = remotes
    this.#names = names
    this.#log = log
  }

  /** Takes up what earlier processes left. A key that has never been written to or published stays silent. */
  start(): void {
    for (const label of this.#names.keys.labels()) void this.send(label)
  }

  /** Call it after a key's root has moved. Signing does not wait for a send that is under way. */
  treeMoved(label: string): void {
    const send = (): Promise<void> => this.send(label)
    this.#outbox(label).sign().then(send, send)
  }

  /** Points a key at a whole tree, which it then keeps from collection, or at another name. It is not sent yet. */
  async point(label: string, target: Pointer, terms: Partial<Terms>): Promise<void> {
    const { roots, history } = this.#repo
    const root = treeRootOf(label)
    await this.#outbox(label).signer.sign(formatPointer(target), terms, async () => {
      if (target.namespace !== 'ipfs') return roots.remove(root)
      await roots.set(root, parseCid(target.root))
      await history.record(root, parseCid(target.root)).catch(() => {})
    })
  }

  /** Signs the value that a key's tree already has, on other terms. */
  async signAgain(label: string, value: string, terms: Partial<Terms>): Promise<void> {
    await this.#outbox(label).signer.sign(value, terms, async () => {})
  }

  /** Makes one attempt, if one is due, and schedules the next. `status` tells how it went. */
  send(label: string): Promise<void> {
    const outbox = this.#outbox(label)
    outbox.sending = outbox.send()
    return outbox.sending
  }

  async removeKey(label: string): Promise<void> {
    const outbox = this.#outbox(label)
    await outbox.signer.removeKey()
    outbox.attempt?.abort()
  }

  /** Of the keys that have signed something. One that is damaged is left out, with a warning. */
  async status(): Promise<NameStatus[]> {
    const statusOf = (label: string): Promise<NameStatus | undefined> =>
      this.statusOf(label).catch((error) => void this.#log.warn(messageOf(error)))
    const statuses = await Promise.all(this.#names.keys.labels().map(statusOf))
    return statuses.filter((status) => status !== undefined)
  }

  async statusOf(label: string): Promise<NameStatus | undefined> {
    const publication = this.#names.own.get(label)
    if (publication === undefined) return undefined
    const { value, sequence, sent, signedAt } = publication
    const error = this.#outboxes.get(label)?.error ?? null
    const isOut = sent !== null && sent.at >= signedAt && error === null && value === this.#names.own.valueOf(label)
    const state = isOut ? 'published' : destinationOf(this.#remotes) === undefined ? 'local' : 'pending'
    const { name } = await this.#names.keys.describe(label)
    return { label, name, value, sequence, state, sentTo: sent?.to ?? null, sentAt: sent?.at ?? null, error }
  }

  /** Waits for the attempts that are under way, however they end. */
  async settle(): Promise<void> {
    await this.#signed()
    await this.#sent()
  }

  /** Everything committed is signed when it returns. */
  async close(): Promise<void> {
    const { signal } = this.#closing
    await this.#signed()
    await Promise.race([this.#sent(), sleep(LAST_SEND_MS, undefined, { signal }).catch(() => {})])
    this.#closing.abort()
    for (const { attempt } of this.#outboxes.values()) attempt?.abort()
    await this.#sent()
    for (const { timer } of this.#outboxes.values()) clearTimeout(timer)
  }

  #signed(): Promise<unknown> {
    return Promise.allSettled(Array.from(this.#outboxes.values(), (outbox) => outbox.sign()))
  }

  #sent(): Promise<unknown> {
    return Promise.all(Array.from(this.#outboxes.values(), (outbox) => outbox.sending))
  }

  #outbox(label: string): Outbox {
    let outbox = this.#outboxes.get(label)
    if (outbox === undefined) {
      const signer = new Signer(this.#names, label)
      const send = coalesce(() => this.#attempt(label, this.#outbox(label)))
      outbox = { signer, sign: coalesce(() => signer.catchUp()), send, failures: 0, error: null }
      this.#outboxes.set(label, outbox)
    }
    return outbox
  }

  async #attempt(label: string, outbox: Outbox): Promise<void> {
    clearTimeout(outbox.timer)
    if (this.#closing.signal.aborted) return
    outbox.attempt = new AbortController()
    const { signal } = outbox.attempt
    let delay: number | undefined
    try {
      delay = await this.#sendIfDue(label, outbox, signal)
      outbox.failures = 0
      outbox.error = null
    } catch (error) {
      if (signal.aborted) return
      if (outbox.error === null) this.#log.warn(`ipns/${label} is saved but not yet published: ${messageOf(error)}`)
      outbox.error = messageOf(error)
      delay = Math.min(RETRY_MS.max, RETRY_MS.first * 2 ** outbox.failures++)
    }
    if (delay !== undefined) outbox.timer = setTimeout(() => this.send(label), Math.min(delay, MAX_TIMER_MS)).unref()
  }

  /** Returns the time until the key next needs attention. */
  async #sendIfDue(label: string, outbox: Outbox, signal: AbortSignal): Promise<number | undefined> {
    const { signer } = outbox
    let publication = await signer.catchUp()
    if (publication !== undefined && this.#renewsIn(publication) <= 0) publication = await signer.renew()
    if (publication === undefined) return undefined
    const destination = destinationOf(this.#remotes)
    if (destination !== undefined && this.#isOwed(publication)) {
      publication = await this.#publish(label, outbox, publication, signal)
      await signer.markSent(publication, destination)
    }
    // A default Kubo may start in the meantime.
    const mayGainKubo = this.#remotes.settings.kubo !== undefined && this.#remotes.kubo === undefined
    return Math.min(this.#renewsIn(publication), mayGainKubo ? RETRY_MS.max : Number.POSITIVE_INFINITY)
  }

  /** Returns the record that was sent, once it is known to win. The key may also be in use elsewhere. */
  async #publish(label: string, outbox: Outbox, signed: Publication, signal: AbortSignal): Promise<Publication> {
    const { name } = await this.#names.keys.describe(label)
    const send = (publication: Publication): Promise<void> =>
      deliver(this.#repo, this.#remotes, { label, name, publication }, signal)
    // A lookup in a DHT is slow, so a new value of a key that led last time goes out first, and is checked after.
    const goesFirst = outbox.leads === name && signed.sent === null
    outbox.leads = undefined
    if (goesFirst) await send(signed)
    const waitMs = this.#remotes.settings.timeoutMs * 2 ** Math.min(outbox.failures, MAX_DOUBLINGS)
    const { rival, doubt } = await searchRival(this.#remotes, { name, waitMs, asksAll: !goesFirst, signal })
    const publication = (rival && (await outbox.signer.outrank(rival))) ?? signed
    if (rival !== undefined && beats(rival, publication)) {
      const cure = 'commit or `cidfs name publish` to replace it'
      throw new CidfsError('EIO', `its key has published sequence ${rival.sequence} elsewhere; ${cure}`)
    }
    if (!goesFirst || publication.record !== signed.record) await send(publication)
    if (doubt !== undefined) throw new CidfsError('EIO', `it was sent, but a newer record may exist (${doubt})`)
    outbox.leads = name
    return publication
  }

  #renewsIn({ signedAt, expiresAt }: Publication): number {
    const signed = Date.parse(signedAt)
    const period = Math.min(this.#names.settings.republishPeriodMs, (Date.parse(expiresAt) - signed) * 0.9)
    return signed + Math.max(RETRY_MS.first, period) - Date.now()
  }

  #isOwed({ sent, signedAt }: Publication): boolean {
    return sent === null || sent.to !== destinationOf(this.#remotes) || sent.at < signedAt
  }
}

function beats(rival: IpnsRecord, { sequence, value, expiresAt }: Publication): boolean {
  if (rival.sequence !== BigInt(sequence)) return rival.sequence > BigInt(sequence)
  return rival.value !== value && rival.expiresAt > Date.parse(expiresAt)
}
