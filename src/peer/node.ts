import type { Log } from '../errors.js'
import { Bitswap } from './bitswap/bitswap.js'
import type { Announcement, Connected, Offer, Startup } from './contract.js'
import { Announcer } from './dht/announcer.js'
import { Providers } from './dht/providers.js'
import { Records } from './dht/records.js'
import { Gate } from './swarm/gate.js'
import { createHost, type Host } from './swarm/host.js'
import { Membership } from './swarm/membership.js'
import { keepRelays } from './swarm/relays.js'
import { trimConnections } from './swarm/trim.js'

/** The parts of a running peer, joined. */
export class PeerNode {
  readonly bitswap: Bitswap
  readonly records: Records
  readonly #host: Host
  readonly #membership: Membership
  readonly #announcers: Announcer[]

  static async start(startup: Startup, offer: Offer, log: Log): Promise<PeerNode> {
    const gate = new Gate(startup.settings)
    const host = await createHost(startup, gate, log)
    const node = new PeerNode(host, gate, startup, offer, log)
    await node.bitswap.start()
    await host.start()
    node.#membership.join()
    return node
  }

  private constructor(host: Host, gate: Gate, startup: Startup, offer: Offer, log: Log) {
    const { settings } = startup
    this.#host = host
    const membership = new Membership(host, startup, log, (id) => this.bitswap.meet(id))
    const providers = new Providers(host, (id) => this.bitswap.meet(id))
    this.#membership = membership
    this.bitswap = new Bitswap(host.libp2p, offer, {
      findProviders: (cid, signal) => providers.connect(cid, signal),
      whyAlone: () => membership.whyAlone(),
      drop(id, reason, banMs) {
        const isNamed = membership.isNamed(id.toString())
        log[isNamed ? 'warn' : 'debug'](`dropped the peer ${id}: ${reason}`)
        if (banMs !== undefined) gate.ban(id.toString(), banMs)
        for (const connection of host.libp2p.getConnections(id)) connection.abort(new Error(reason))
      },
    })
    this.records = new Records(host.dhts, membership)
    this.#announcers = host.dhts.map((dht) => new Announcer(host.libp2p, dht, settings.provide, log))
    if (startup.identity !== undefined && settings.useRelays) keepRelays(host, settings, log)
    const isValued = (id: string): boolean =>
      membership.isNamed(id) || host.relays.has(id) || this.bitswap.isBusyWith(id)
    trimConnections(host.libp2p, settings.connections, isValued)
  }

  announce(announcement: Announcement): void {
    this.records.own = announcement.records
    for (const announcer of this.#announcers) announcer.set(announcement)
    this.bitswap.offerChanged(announcement.roots.length > 0)
  }

  /** Those that other machines can use come first. */
  addresses(): string[] {
    const { libp2p } = this.#host
    const rank = (address: string): number =>
      2 * Number(/^\/(ip4\/127\.|ip6\/::1\/)/.test(address)) + Number(!address.includes('/tcp/'))
    const addresses = libp2p.getMultiaddrs().map(String)
    return addresses.length > 0 ? addresses.sort((a, b) => rank(a) - rank(b)) : [`/p2p/${libp2p.peerId}`]
  }

  connected(): Connected[] {
    const byId = new Map<string, Connected>()
    for (const { remotePeer, remoteAddr, direction } of this.#host.libp2p.getConnections()) {
      const id = remotePeer.toString()
      const address = `${remoteAddr.toString().replace(`/p2p/${id}`, '')}/p2p/${id}`
      if (!byId.has(id) || !address.includes('/p2p-circuit')) byId.set(id, { id, address, direction })
    }
    return [...byId.values()]
  }

  /** For a process that is about to exit. */
  async leave(): Promise<void> {
    const saving = this.#membership.remember()
    // The kernel closes TCP's connections, and not QUIC's.
    for (const connection of this.#host.libp2p.getConnections()) connection.abort(new Error('leaving'))
    await saving
  }
}
