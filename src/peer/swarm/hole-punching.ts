// The library has the protocol by which two peers agree to dial each other at once. It lacks what makes that work
// through NAT: dialling from one port, and knowing what address that port has outside.
import { randomInt } from 'node:crypto'
import { type DCUtRServiceComponents, dcutr } from '@libp2p/dcutr'
import type {
  Connection,
  Libp2pEvents,
  MultiaddrConnection,
  PeerId,
  Transport,
  TypedEventTarget,
  Upgrader,
  UpgraderOptions,
} from '@libp2p/interface'
import type { AddressManager, ConnectionManager } from '@libp2p/interface-internal'
import { type TCPComponents, tcp } from '@libp2p/tcp'
import { isPrivate } from '@libp2p/utils'
import { type Multiaddr, multiaddr } from '@multiformats/multiaddr'
import { LRUCache } from 'lru-cache'
import type { Gate } from './gate.js'

const MAX_OUTSIDE_ADDRESSES = 2
const MAX_DIALS = 8
/** Below the ports that the kernel hands out. */
const PORTS = { from: 20_000, to: 32_000 }
const PORT_IS_TAKEN = ['EADDRINUSE', 'EADDRNOTAVAIL']

const isPublicTcp = (address: Multiaddr): boolean =>
  /^\/ip4\/[^/]+\/tcp\/\d+(\/p2p\/\w+)?$/.test(address.toString()) && !isPrivate(address)

/** When both sides have dialled, one acts as the server. The library tells that to noise, and not to yamux. */
function withRoles(upgrader: Upgrader): Upgrader {
  const upgradeOutbound = (connection: MultiaddrConnection, options: UpgraderOptions): Promise<Connection> => {
    if (options.initiator === false) connection.direction = 'inbound'
    return upgrader.upgradeOutbound(connection, options)
  }
  return { upgradeOutbound } as Upgrader
}

/** TCP that dials the internet from one port where it can. Node cannot dial from the port that it listens on. */
export function tcpFromOnePort(components: TCPComponents): Transport {
  const transport = tcp()(components)
  const dial = transport.dial.bind(transport)
  const localPort = randomInt(PORTS.from, PORTS.to)
  transport.dial = async (address, options) => {
    if (!isPublicTcp(address)) return dial(address, options)
    const upgrader = withRoles(options.upgrader)
    try {
      return await dial(address, { localPort, ...options, upgrader } as typeof options)
    } catch (error) {
      if (!PORT_IS_TAKEN.includes((error as { code?: string }).code ?? '')) throw error
      return dial(address, options)
    }
  }
  return transport
}

interface Components extends DCUtRServiceComponents {
  readonly events: TypedEventTarget<Libp2pEvents>
  readonly peerId: PeerId
}

/** DCUtR, which also offers the addresses that other peers have seen this one dial from, unless they are hidden. */
export const holePunching =
  (gate: Gate, isHidden: (address: string) => boolean) =>
  (components: Components): unknown => {
    const outside = new LRUCache<string, Multiaddr>({ max: MAX_OUTSIDE_ADDRESSES })
    components.events.addEventListener('peer:identify', ({ detail: { observedAddr, connection } }) => {
      const isSeenDialling = connection.direction === 'outbound' && isPublicTcp(connection.remoteAddr)
      if (!isSeenDialling || observedAddr === undefined || !isPublicTcp(observedAddr)) return
      const address = observedAddr.toString().replace(/\/p2p\/\w+$/, '')
      if (!isHidden(address)) outside.set(address, multiaddr(`${address}/p2p/${components.peerId}`))
    })
    const { logger, peerStore, registrar, transportManager } = components
    // Not through the library's queue of dials, which would delay them, and forgets which side is to act as the server.
    const openConnection = (addresses: Multiaddr[], options: object): Promise<Connection> => {
      const allowed = addresses.filter((address) => gate.mayDial(address)).slice(0, MAX_DIALS)
      // Only the agreed dials have a priority. The plain one before them must not leave the port spoilt in a NAT.
      const chosen = 'priority' in options ? options : { ...options, localPort: 0 }
      return Promise.any(allowed.map((address) => transportManager.dial(address, chosen as never)))
    }
    const connectionManager = { openConnection } as ConnectionManager
    const getAddresses = (): Multiaddr[] => [...outside.values(), ...components.addressManager.getAddresses()]
    const addressManager = { getAddresses } as AddressManager
    return dcutr()({ logger, peerStore, registrar, connectionManager, transportManager, addressManager })
  }
