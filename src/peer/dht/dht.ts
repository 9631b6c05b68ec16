import type { Libp2p, PeerInfo, TypedEventTarget } from '@libp2p/interface'
import { type KadDHT, type KadDHTInit, kadDHT, removePrivateAddressesMapper } from '@libp2p/kad-dht'
import { isPrivate } from '@libp2p/utils'
import { ipnsSelector } from 'ipns/selector'
import { ipnsValidator } from 'ipns/validator'
import type { PeerSettings } from '../../config/settings.js'
import type { Gate } from '../swarm/gate.js'

const PROTOCOLS = { wan: '/ipfs/kad/1.0.0', lan: '/ipfs/lan/kad/1.0.0' } as const

/** The public DHT or the LAN's. */
export interface Dht extends KadDHT {
  readonly protocol: string
  readonly routingTable: { readonly size: number } & TypedEventTarget<{ 'peer:add': CustomEvent }>
}

export const isPublicDht = (dht: Dht): boolean => dht.protocol === PROTOCOLS.wan

export const routingKeyOf = (name: Uint8Array): Buffer => Buffer.concat([Buffer.from('/ipns/'), name])

type Services = Record<string, ReturnType<typeof kadDHT>>

export function dhtServices({ dht: mode }: PeerSettings, gate: Gate, isListening: boolean): Services {
  if (mode === 'off') return {}
  const service = (name: keyof typeof PROTOCOLS, isServer: boolean, peerInfoMapper: KadDHTInit['peerInfoMapper']) =>
    kadDHT({
      protocol: PROTOCOLS[name],
      datastorePrefix: `/${name}`,
      clientMode: !(isServer && isListening),
      peerInfoMapper,
      // Otherwise a query on an empty table waits until it is aborted.
      allowQueryWithZeroPeers: true,
      validators: { ipns: ipnsValidator },
      selectors: { ipns: ipnsSelector },
    })
  const lan: Services[string] = (components) => {
    const lanOnly = ({ id, multiaddrs }: PeerInfo): PeerInfo => {
      // A peer behind some other NAT names private addresses too.
      const isFar = components.connectionManager.getConnections(id).some(({ remoteAddr }) => !isPrivate(remoteAddr))
      return {
        id,
        multiaddrs: isFar ? [] : multiaddrs.filter((address) => isPrivate(address) && gate.mayDial(address)),
      }
    }
    return service('lan', mode !== 'client', lanOnly)(components)
  }
  return { wan: service('wan', mode === 'server', removePrivateAddressesMapper), lan }
}

export function dhtsOf({ services, peerId }: Libp2p): Dht[] {
  const dhts = Object.keys(PROTOCOLS).flatMap((name) => (services[name] as Dht | undefined) ?? [])
  for (const dht of dhts) {
    // The library looks for neighbours a second after it starts, perhaps before it has a peer, and then not for minutes.
    const meetNeighbours = async (): Promise<void> => {
      for await (const _ of dht.getClosestPeers(peerId.toMultihash().bytes));
    }
    dht.routingTable.addEventListener('peer:add', () => {
      if (dht.routingTable.size === 1) meetNeighbours().catch(() => {})
    })
  }
  return dhts
}
