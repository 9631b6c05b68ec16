import type { Cid } from '../ipld/cid.js'
import { firstAnswer } from './failover.js'
import { RemoteFailure } from './failure.js'
import type { Gateway } from './gateway.js'
import { Health, type Remote } from './health.js'
import type { Target } from './http.js'
import type { Router } from './router.js'
import type { BlockSource, Scope } from './source.js'

const MAX_REMEMBERED = 3

interface Lead extends Remote {
  getBlock(cid: Cid, signal: AbortSignal, progress: () => void): Promise<Buffer>
}

/** Whoever the routers name. Those that served lately are asked first, since often only a tree's root is announced. */
export class Providers implements BlockSource {
  readonly name = 'providers'
  readonly health = new Health()
  readonly #routers: readonly Lead[]
  readonly #connect: (target: Target) => Gateway
  readonly #timeoutMs: number
  #recent: Gateway[] = []

  constructor(routers: readonly Router[], connect: (target: Target) => Gateway, timeoutMs: number) {
    this.#connect = connect
    this.#timeoutMs = timeoutMs
    this.#routers = routers.map((router) => ({
      name: router.name,
      health: router.health,
      getBlock: (cid, signal, progress) => this.#through(router, cid, signal, progress),
    }))
  }

  getBlock(cid: Cid, signal: AbortSignal, progress: () => void): Promise<Buffer> {
    return this.#askInTurn([...this.#recent, ...this.#routers], cid, signal, progress)
  }

  getCar(cid: Cid, scope: Scope, signal: AbortSignal, progress: () => void): AsyncIterable<Buffer> | undefined {
    return this.#recent[0]?.getCar(cid, scope, signal, progress)
  }

  async #through(router: Router, cid: Cid, signal: AbortSignal, progress: () => void): Promise<Buffer> {
    const found = (await router.findProviders(cid, signal)).map(this.#connect)
    if (found.length === 0) throw new RemoteFailure('missing', 'it knows no public HTTPS provider')
    const leads = found.map((provider): Lead => {
      const getBlock: Lead['getBlock'] = async (...request) => {
        const bytes = await provider.getBlock(...request)
        const others = this.#recent.filter(({ name }) => name !== provider.name)
        this.#recent = [provider, ...others].slice(0, MAX_REMEMBERED)
        return bytes
      }
      return { name: provider.name, health: provider.health, getBlock }
    })
    return this.#askInTurn(leads, cid, signal, progress)
  }

  async #askInTurn(leads: readonly Lead[], cid: Cid, signal: AbortSignal, outer: () => void): Promise<Buffer> {
    try {
      return await firstAnswer(leads, this.#timeoutMs, signal, (lead, attempt, inner) =>
        lead.getBlock(cid, attempt, () => {
          inner()
          outer()
        }),
      )
    } catch (error) {
      throw new RemoteFailure('missing', `(${(error as Error).message})`)
    }
  }
}
