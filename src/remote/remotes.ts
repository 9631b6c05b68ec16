import type { NetworkSettings } from '../config/settings.js'
import { CidfsError, type Log } from '../errors.js'
import type { BlockStore } from '../ipld/store.js'
import type { Repo } from '../repo/repo.js'
import { FetchingStore, type Wait } from './fetching-store.js'
import { Gateway } from './gateway.js'
import { HttpClient } from './http.js'
import { Kubo } from './kubo.js'
import { PinService } from './pin-service.js'
import { Providers } from './providers.js'
import { Router } from './router.js'
import type { BlockSource, PeerSource, RecordSink, RecordSource, Traffic } from './source.js'

/** Everything beyond the repo. Making it contacts nobody. */
export class Remotes {
  readonly settings: NetworkSettings
  readonly http = new HttpClient()
  /** The repo's own blocks if there is no remote. */
  readonly store: BlockStore
  readonly pinServices: readonly PinService[]
  readonly #recordSources: readonly RecordSource[]
  readonly #publishers: readonly RecordSink[]
  readonly #kubo: Kubo | undefined
  readonly #peer: PeerSource | undefined

  constructor(repo: Repo, settings: NetworkSettings, log: Log, peer?: PeerSource) {
    const { http } = this
    const { timeoutMs } = settings
    this.settings = settings
    this.#peer = peer
    this.#kubo = settings.kubo && new Kubo(http, settings.kubo, timeoutMs)
    const direct = [...(this.#kubo ? [this.#kubo] : []), ...settings.gateways.map((url) => new Gateway(http, url))]
    const routers = settings.providerRouters.map((endpoint) => new Router(http, endpoint))
    const sources: BlockSource[] = [...direct]
    if (routers.length > 0) sources.push(new Providers(routers, (target) => new Gateway(http, target), timeoutMs))
    const current = (): BlockSource[] => [...this.#askablePeer, ...sources]
    this.store = sources.length === 0 && !peer ? repo.blocks : new FetchingStore(repo, current, timeoutMs, log)
    this.#recordSources = [...direct, ...settings.nameRouters.map((endpoint) => new Router(http, endpoint))]
    this.#publishers = settings.publishers.map((endpoint) => new Router(http, endpoint))
    this.pinServices = settings.pinServices.map((service) => new PinService(http, service, timeoutMs))
  }

  /** The Kubo that the user named, or the default one while its daemon runs. */
  get kubo(): Kubo | undefined {
    return this.#kubo?.isAttached ? this.#kubo : undefined
  }

  /** False while an attached Kubo does the peer's work. */
  get usesPeer(): boolean {
    return this.#peer !== undefined && (this.settings.peer?.isRequested === true || this.kubo === undefined)
  }

  get recordSources(): readonly RecordSource[] {
    return [...this.#dht, ...this.#recordSources]
  }

  /** A peer that only waits to be dialled is none of them. It holds the records for whoever asks. */
  get publishers(): readonly RecordSink[] {
    return [...(this.settings.peer?.reachesOut ? this.#dht : []), ...this.#publishers]
  }

  get #askablePeer(): PeerSource[] {
    return this.usesPeer && this.#peer?.canAsk ? [this.#peer] : []
  }

  get #dht(): PeerSource[] {
    return this.settings.peer?.dht === 'off' ? [] : this.#askablePeer
  }

  /** A row for each remote that has been asked. */
  traffic(): Traffic[] {
    return [...this.http.traffic(), ...(this.#peer?.traffic() ?? [])]
  }

  waits(): Wait[] {
    return this.store instanceof FetchingStore ? this.store.waits() : []
  }

  requireKubo(): Kubo {
    this.#requireOnline('Kubo')
    const { kubo } = this
    if (kubo !== undefined) return kubo
    throw new CidfsError('ENOTCONN', 'no Kubo is attached; start `ipfs daemon`, or name one with --kubo ADDRESS')
  }

  requirePinService(name: string): PinService {
    this.#requireOnline('a pinning service')
    const service = this.pinServices.find(({ settings }) => settings.name === name)
    if (service !== undefined) return service
    throw new CidfsError('EINVAL', `no pinning service is called ${JSON.stringify(name)} in Pinning.RemoteServices`)
  }

  /** Interrupts every request under way. */
  async close(): Promise<void> {
    if (this.store instanceof FetchingStore) await this.store.close()
    this.http.close()
  }

  #requireOnline(what: string): void {
    if (this.settings.offline) throw new CidfsError('ENETDOWN', `this needs ${what}, which --offline rules out`)
  }
}
