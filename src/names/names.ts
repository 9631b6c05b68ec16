import { LRUCache } from 'lru-cache'
import type { NameSettings } from '../config/settings.js'
import { CidfsError, errnoOf, type Log, messageOf } from '../errors.js'
import { ATTACH_ADVICE } from '../remote/failure.js'
import type { Remote } from '../remote/health.js'
import { SharedWork } from '../remote/patience.js'
import type { Remotes } from '../remote/remotes.js'
import type { Repo } from '../repo/repo.js'
import { lookUpDnsLink } from './dnslink.js'
import { Keystore } from './keystore.js'
import { formatPointer, type KeyName, type Pointer, parseDomain, parseKeyName, requirePointer } from './name.js'
import { OwnRecords } from './own-records.js'
import { decodeRecord, type IpnsRecord, signRecord, type Terms } from './record.js'
import { searchRecord } from './record-search.js'
import { SeenRecords } from './seen-records.js'

const MAX_DEPTH = 32
/** How long an answer is kept that no remote has just confirmed, and the news that a domain has no DNSLink. */
const RECHECK_MS = 10_000
const OFFLINE_DAEMON = /must be run in online mode/

export interface Resolution {
  /** `/ipfs/CID`, perhaps with names below it, none of which is `..`. */
  readonly path: string
  /** How much longer it may be relied on. */
  readonly ttlMs: number
}

/** One step of a resolution. */
interface Step {
  readonly value: string
  readonly ttlMs: number
  readonly record?: IpnsRecord
}

type Outcome = { readonly until: number } & ({ readonly step: Step } | { readonly error: unknown })

/** Resolves local keys, other people's keys and DNSLinks. Any process may use it. Making it contacts nobody. */
export class Names {
  readonly keys: Keystore
  readonly own: OwnRecords
  readonly seen: SeenRecords
  readonly space: Repo['space']
  readonly settings: NameSettings
  readonly #remotes: Remotes
  readonly #log: Log
  readonly #cache: LRUCache<string, Outcome>
  readonly #lookups = new SharedWork<Outcome>()

  constructor(repo: Repo, remotes: Remotes, settings: NameSettings, log: Log) {
    this.keys = new Keystore(repo.paths.keys, repo.space)
    this.own = new OwnRecords(repo)
    this.seen = new SeenRecords(repo.paths.records)
    this.space = repo.space
    this.settings = settings
    this.#remotes = remotes
    this.#log = log
    // By size, since `max` would allocate for every entry at once.
    this.#cache = new LRUCache({ maxSize: settings.cacheSize, sizeCalculation: () => 1 })
  }

  /**
   * Follows a key's label, a key's name in any spelling, or a domain, to a path under /ipfs. It is ENOENT only for
   * what is no name at all, which causes no lookup, and for a domain with no DNSLink.
   */
  async resolve(name: string, signal?: AbortSignal): Promise<Resolution> {
    let pointer: Pointer = { namespace: 'ipns', root: name, below: [] }
    let ttlMs = Number.POSITIVE_INFINITY
    for (const visited = new Set<string>(); pointer.namespace === 'ipns'; ) {
      if (visited.has(pointer.root) || visited.add(pointer.root).size > MAX_DEPTH) {
        throw new CidfsError('ELOOP', `${name} leads in a circle, or through more than ${MAX_DEPTH} names`)
      }
      const step = await this.#step(pointer.root, signal)
      const next = requirePointer(pointer.root, step.value)
      pointer = { ...next, below: [...next.below, ...pointer.below] }
      ttlMs = Math.min(ttlMs, step.ttlMs)
    }
    return { path: formatPointer(pointer), ttlMs }
  }

  /** The newest valid record of a key's name. Text that is not one is EINVAL. */
  async record(text: string, signal?: AbortSignal): Promise<IpnsRecord> {
    const name = parseKeyName(text)
    if (name === undefined) throw new CidfsError('EINVAL', `${JSON.stringify(text)} is not the name of a key`)
    const label = await this.keys.find(name)
    const own = label === undefined ? undefined : await this.#ownRecord(label)
    const record = own ?? (await this.#remoteStep(name, signal)).record
    if (record === undefined)
      throw new CidfsError('EIO', `the attached Kubo runs offline, and gives no record of ${name}`)
    return record
  }

  termsFor(chosen: Partial<Terms>): Terms {
    const { recordLifetimeMs, recordTtlMs } = this.settings
    return { lifetimeMs: chosen.lifetimeMs ?? recordLifetimeMs, ttlMs: chosen.ttlMs ?? recordTtlMs }
  }

  /** Interrupts the lookups under way. */
  close(): Promise<void> {
    return this.#lookups.abortAll()
  }

  async #step(text: string, signal: AbortSignal | undefined): Promise<Step> {
    const label = await this.keys.find(text)
    const value = label === undefined ? undefined : this.own.valueOf(label)
    if (value !== undefined) return { value, ttlMs: 0 }
    if (label === text) throw new CidfsError('ENOENT', `nothing has been published under the key ${label} yet`)
    const name = parseKeyName(text) ?? parseDomain(text)
    if (name !== undefined) return this.#remoteStep(name, signal)
    throw new CidfsError('ENOENT', `${JSON.stringify(text.slice(0, 200))} is not a key, an IPNS name or a domain`)
  }

  /** With no mount running to renew it, the stored one may have lapsed. Then it is renewed for this caller alone. */
  async #ownRecord(label: string): Promise<IpnsRecord | undefined> {
    const publication = this.own.get(label)
    if (publication === undefined) return undefined
    const record = await decodeRecord(Buffer.from(publication.record, 'base64'))
    if (record.expiresAt > Date.now()) return record
    return signRecord(
      await this.keys.privateKey(label),
      record.value,
      record.sequence,
      this.termsFor(publication.terms),
    )
  }

  async #remoteStep(name: string, signal: AbortSignal | undefined): Promise<Step> {
    let outcome = this.#cache.get(name)
    if (outcome === undefined || outcome.until <= Date.now()) {
      outcome = await this.#lookups.run(name, signal, (shared) => this.#lookUp(name, shared))
      this.#cache.set(name, outcome)
    }
    if ('error' in outcome) throw outcome.error
    return { ...outcome.step, ttlMs: Math.max(0, outcome.until - Date.now()) }
  }

  async #lookUp(text: string, signal: AbortSignal): Promise<Outcome> {
    const until = (ttlMs: number): number => Date.now() + Math.min(ttlMs, this.settings.maxCacheTtlMs)
    const name = parseKeyName(text)
    try {
      const step = await (name
        ? this.#lookUpKey(name, signal)
        : lookUpDnsLink(this.#remotes, this.settings, text, signal))
      return { step, until: until(step.ttlMs) }
    } catch (error) {
      if (errnoOf(error) !== 'ENOENT') throw error
      return { error, until: until(Math.min(RECHECK_MS, this.settings.dnsMaxCacheTtlMs)) }
    }
  }

  async #lookUpKey(name: KeyName, signal: AbortSignal): Promise<Step> {
    const stepOf = (record: IpnsRecord, ttlMs: number): Step => ({
      value: record.value,
      record,
      ttlMs: Math.min(ttlMs, record.ttlMs, record.expiresAt - Date.now()),
    })
    let failure: unknown
    try {
      // A record seen before is a better answer than a wait for a remote that is away.
      const isKnown = ((await this.seen.get(name))?.expiresAt ?? 0) > Date.now()
      const onAway = (source: Remote): void => this.#log.debug(`waiting for ${source.name}, to resolve ${name}`)
      const found = await searchRecord(this.#remotes, name, signal, isKnown ? {} : { onAway })
      const newest = await this.seen.offer(name, found)
      if (newest.expiresAt > Date.now()) return stepOf(newest, newest.ttlMs)
      failure = new CidfsError(
        'EIO',
        `the record on offer is older than sequence ${newest.sequence}, which has expired`,
      )
    } catch (error) {
      if (signal.aborted) throw error
      failure = error
    }
    const { kubo } = this.#remotes
    if (kubo !== undefined && OFFLINE_DAEMON.test(messageOf(failure))) {
      const value = await kubo.resolveWhileOffline(name, signal).catch(() => undefined)
      if (value !== undefined && (await this.seen.get(name)) === undefined) return { value, ttlMs: RECHECK_MS }
    }
    const known = await this.seen.get(name)
    if (known === undefined || known.expiresAt <= Date.now()) {
      const code = errnoOf(failure) === 'ETIMEDOUT' ? 'ETIMEDOUT' : 'EIO'
      throw new CidfsError(code, `cannot resolve ${name} (${messageOf(failure)}); ${ATTACH_ADVICE} that knows it`)
    }
    this.#log.debug(`using the last record seen of ${name}: ${messageOf(failure)}`)
    return stepOf(known, RECHECK_MS)
  }
}
