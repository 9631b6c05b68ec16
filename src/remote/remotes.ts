import type { NetworkSettings } from '../config/settings.js'
import { CidfsError, type Log } from '../errors.js'
import type { BlockStore } from '../ipld/store.js'
import type { Repo } from '../repo/repo.js'
import { FetchingStore } from './fetching-store.js'
import { Gateway } from './gateway.js'
import { HttpClient } from './http.js'
import { Kubo } from './kubo.js'
import { PinService } from './pin-service.js'
import { Providers } from './providers.js'
import { Router } from './router.js'
import type { BlockSource, RecordSource } from './source.js'

/** Everything beyond the repo. Making it contacts nobody. */
export class Remotes {
  readonly settings: NetworkSettings
  readonly http = new HttpClient()
  /** The repo's own blocks if there is no remote. */
  readonly store: BlockStore
  readonly recordSources: readonly RecordSource[]
  readonly publishers: readonly Router[]
  readonly pinServices: readonly PinService[]
  readonly #kubo: Kubo | undefined

  constructor(repo: Repo, settings: NetworkSettings, log: Log) {
    const { http } = this
    const { timeoutMs } = settings
    this.settings = settings
    this.#kubo = settings.kubo && new Kubo(http, settings.kubo, timeoutMs)
    const direct = [...(this.#kubo ? [this.#kubo] : []), ...settings.gateways.map((url) => new Gateway(http, url))]
    const routers = settings.providerRouters.map((endpoint) => new Router(http, endpoint))
    const sources: BlockSource[] = [...direct]
    if (routers.length > 0) sources.push(new Providers(routers, (target) => new Gateway(http, target), timeoutMs))
    this.store = sources.length === 0 ? repo.blocks : new FetchingStore(repo, sources, timeoutMs, log)
    this.recordSources = [...direct, ...settings.nameRouters.map((endpoint) => new Router(http, endpoint))]
    this.publishers = settings.publishers.map((endpoint) => new Router(http, endpoint))
    this.pinServices = settings.pinServices.map((service) => new PinService(http, service, timeoutMs))
  }

  /** The Kubo that the user named, or the default one while its daemon runs. */
  get kubo(): Kubo | undefined {
    return this.#kubo?.isAttached ? this.#kubo : undefined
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
