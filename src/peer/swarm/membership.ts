import { setTimeout as sleep } from 'node:timers/promises'
import type { PeerId } from '@libp2p/interface'
import { peerIdFromString } from '@libp2p/peer-id'
import { peerIdIn } from '../../config/peer-address.js'
import type { PeerSettings } from '../../config/settings.js'
import { type Log, messageOf } from '../../errors.js'
import type { Startup } from '../contract.js'
import { type Host, tryMultiaddr } from './host.js'
import { KnownPeers } from './known-peers.js'

const REDIAL_MS = { first: 250, soon: 2000, max: 30_000 }
/** A named peer is dialled often for this long after it is lost, which covers a restart. */
const EAGER_MS = 60_000
const REJOIN_MS = { first: 2000, max: 5 * 60_000 }
const REMEMBER_MS = 60_000
/** With fewer peers than this, the bootstrap peers are dialled again. */
const MIN_PEERS = 4
/** How long the first answer of mDNS or of a bootstrap peer is waited for, before the next means is tried. */
const FIRST_ANSWER_MS = 2000

/** The addresses of each peer, by its ID. */
function groupById(addresses: readonly string[]): Map<string, string[]> {
  const groups = new Map<string, string[]>()
  for (const address of addresses) {
    const id = peerIdIn(address) as string
    groups.set(id, [...(groups.get(id) ?? []), address])
  }
  return groups
}

/** Joins the network and stays in it: by named peers, bootstrap peers, those known from before, and mDNS. */
export class Membership {
  /** Every way in has been tried once, so a search that finds nothing did not merely come too early. */
  isSettled = false
  readonly #host: Host
  readonly #settings: PeerSettings
  readonly #named: Map<string, string[]>
  readonly #known: KnownPeers
  readonly #log: Log
  readonly #onNamedPeer: (id: PeerId) => void
  #hasMetAnyone = false

  constructor(host: Host, startup: Startup, log: Log, onNamedPeer: (id: PeerId) => void) {
    const { settings } = startup
    this.#host = host
    this.#settings = settings
    this.#named = groupById([...settings.peering, ...settings.staticRelays])
    this.#known = new KnownPeers(startup)
    this.#log = log
    this.#onNamedPeer = onNamedPeer
    host.libp2p.addEventListener('peer:connect', () => {
      this.#hasMetAnyone = true
    })
    host.mdns?.addEventListener('peer', ({ detail: { id, multiaddrs } }) => {
      const addresses = multiaddrs.map((address) => `${address}/p2p/${id}`)
      if (host.libp2p.getPeers().length < settings.connections.high) void this.#dial(id.toString(), addresses)
    })
  }

  join(): void {
    const firstTries = Array.from(this.#named, async ([id, addresses]) => {
      const failure = await this.#dial(id, addresses)
      if (failure !== undefined) this.#log.warn(`cannot reach the peer ${addresses[0]} (${failure}); still trying`)
      void this.#stayConnected(id, addresses)
    })
    const ways = [...firstTries, this.#bootstrap(), this.#settings.mdns && sleep(FIRST_ANSWER_MS)]
    void Promise.all(ways).then(() => {
      this.isSettled = true
      return this.#rejoin()
    })
    setInterval(() => this.remember().catch((error) => this.#log.debug(messageOf(error))), REMEMBER_MS)
  }

  isNamed(id: string): boolean {
    return this.#named.has(id)
  }

  /** Undefined while there is somebody to ask, or hope of somebody. */
  whyAlone(): string | undefined {
    const isHopeless = this.isSettled && !this.#hasMetAnyone && this.#named.size === 0
    return isHopeless ? 'no other peer could be reached' : undefined
  }

  /** Notes the peers that this one has dialled and is still connected to. */
  async remember(): Promise<void> {
    const dialled = this.#host.libp2p
      .getConnections()
      .filter(
        ({ direction, direct, remotePeer }) => direct && direction === 'outbound' && !this.isNamed(`${remotePeer}`),
      )
    const addresses = dialled.map(({ remoteAddr, remotePeer: id }) =>
      `${remoteAddr}`.replace(/(\/p2p\/\w+)?$/, `/p2p/${id}`),
    )
    if (this.#settings.bootstrap.length + this.#named.size > 0) await this.#known.add(addresses)
  }

  async #bootstrap(): Promise<void> {
    const dialAll = (addresses: readonly string[]): Promise<unknown> =>
      Promise.any(
        Array.from(groupById(addresses), async ([id, group]) => {
          if ((await this.#dial(id, group)) !== undefined) throw new Error('not reached')
        }),
      ).catch(() => {})
    const first = dialAll(this.#settings.bootstrap)
    await Promise.race([first, sleep(FIRST_ANSWER_MS)])
    if (this.#host.libp2p.getPeers().length > 0) return
    const second = dialAll(this.#known.list())
    await Promise.race([first, second])
    if (this.#host.libp2p.getPeers().length === 0) await Promise.all([first, second])
  }

  async #rejoin(): Promise<never> {
    for (let pause = REJOIN_MS.first; ; pause = Math.min(2 * pause, REJOIN_MS.max)) {
      const { length } = this.#host.libp2p.getPeers()
      // A laptop that has lost its network is back in it soon after it has one again.
      await sleep(length === 0 ? Math.min(pause, REDIAL_MS.max) : pause)
      if (this.#host.libp2p.getPeers().length < MIN_PEERS) await this.#bootstrap()
      else pause = REDIAL_MS.max / 2
    }
  }

  async #stayConnected(id: string, addresses: readonly string[]): Promise<never> {
    const { libp2p } = this.#host
    const isConnected = (): boolean => libp2p.getPeers().some((peer) => peer.toString() === id)
    for (;;) {
      while (isConnected())
        await new Promise((lost) => libp2p.addEventListener('peer:disconnect', lost, { once: true }))
      const lostAt = performance.now()
      for (let pause = REDIAL_MS.first; !isConnected(); ) {
        await sleep(pause)
        await this.#dial(id, addresses)
        pause = Math.min(2 * pause, performance.now() - lostAt < EAGER_MS ? REDIAL_MS.soon : REDIAL_MS.max)
      }
    }
  }

  /** Returns why it failed. */
  async #dial(id: string, addresses: readonly string[]): Promise<string | undefined> {
    const { libp2p } = this.#host
    try {
      const peer = peerIdFromString(id)
      if (peer.equals(libp2p.peerId)) return undefined
      const direct = addresses.filter((text) => text !== `/p2p/${id}`).flatMap((text) => tryMultiaddr(text) ?? [])
      await libp2p.dial(direct.length > 0 ? direct : peer)
      if (this.isNamed(id)) this.#onNamedPeer(peer)
      return undefined
    } catch (error) {
      const cause = messageOf((error as AggregateError).errors?.[0] ?? error)
      this.#log.debug(`cannot dial ${addresses[0]}: ${cause}`)
      return cause
    }
  }
}
