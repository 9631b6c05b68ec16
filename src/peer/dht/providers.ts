import type { PeerId, PeerInfo } from '@libp2p/interface'
import { removePrivateAddressesMapper } from '@libp2p/kad-dht'
import { type Cid, toCID } from '../../ipld/cid.js'
import type { Host } from '../swarm/host.js'
import { type Dht, isPublicDht } from './dht.js'

const MAX_PROVIDERS = 8

/** Finds the peers that have announced a block. */
export class Providers {
  readonly #host: Host
  readonly #onConnected: (id: PeerId) => void

  constructor(host: Host, onConnected: (id: PeerId) => void) {
    this.#host = host
    this.#onConnected = onConnected
  }

  /** Dials each as it is found. Never rejects. */
  async connect(cid: Cid, signal: AbortSignal): Promise<void> {
    const found = new Set([this.#host.libp2p.peerId.toString()])
    const search = async (dht: Dht): Promise<void> => {
      for await (const event of dht.findProviders(toCID(cid), { signal })) {
        for (const provider of event.name === 'PROVIDER' ? event.providers : []) {
          if (found.size > MAX_PROVIDERS) return
          if (found.size === found.add(provider.id.toString()).size) continue
          this.#dial(isPublicDht(dht) ? removePrivateAddressesMapper(provider) : provider).catch(() => {})
        }
      }
    }
    await Promise.allSettled(this.#host.dhts.map(search))
  }

  /** A dial outlasts the search, since the rest of the tree is likely to be wanted next. */
  async #dial({ id, multiaddrs }: PeerInfo): Promise<void> {
    const { libp2p } = this.#host
    // A second dial would replace a relayed connection, and with it the hole punching that is under way.
    if (libp2p.getConnections(id).length > 0) return this.#onConnected(id)
    const dialAt = (addresses: PeerInfo['multiaddrs']): Promise<unknown> =>
      libp2p.dial(
        addresses.map((address) => (`${address}`.endsWith(`/${id}`) ? address : address.encapsulate(`/p2p/${id}`))),
      )
    try {
      await (multiaddrs.length > 0 ? dialAt(multiaddrs) : libp2p.dial(id))
    } catch {
      // The addresses in a provider record may be a day old.
      await dialAt((await libp2p.peerRouting.findPeer(id, { useCache: false })).multiaddrs)
    }
    this.#onConnected(id)
  }
}
