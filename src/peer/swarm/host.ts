import { circuitRelayTransport } from '@libp2p/circuit-relay-v2'
import { privateKeyFromProtobuf } from '@libp2p/crypto/keys'
import { identify, identifyPush } from '@libp2p/identify'
import type { Libp2p, PeerDiscovery } from '@libp2p/interface'
import type { TransportManager } from '@libp2p/interface-internal'
import { noise } from '@libp2p/noise'
import { ping } from '@libp2p/ping'
import { webSockets } from '@libp2p/websockets'
import { yamux } from '@libp2p/yamux'
import { type Multiaddr, multiaddr } from '@multiformats/multiaddr'
import { createLibp2p, type Libp2pOptions } from 'libp2p'
import { type Log, messageOf } from '../../errors.js'
import type { Startup } from '../contract.js'
import { type Dht, dhtServices, dhtsOf } from '../dht/dht.js'
import { BoundedStore } from '../dht/store.js'
import { type Gate, rangeTest } from './gate.js'
import { holePunching, tcpFromOnePort } from './hole-punching.js'

const PING_MS = 60_000
const MDNS_MS = 30_000
const MAX_STREAMS = 256
const MIN_CONNECTIONS = 16
/** `keepRelays` chooses the relays. The library would turn down each that it sees, and with it our request to the same. */
const NO_DISCOVERY = { has: () => true, add() {}, remove() {} }

/** A libp2p node that is set up as the settings say. */
export interface Host {
  readonly libp2p: Libp2p
  readonly dhts: readonly Dht[]
  readonly mdns: PeerDiscovery | undefined
  /** The circuit addresses at which relays hold a place for this peer, by the relay's ID. */
  readonly relays: Map<string, string>
  listen(address: string): Promise<void>
  /** Until then it neither dials nor listens. */
  start(): Promise<void>
}

export function tryMultiaddr(text: string): Multiaddr | undefined {
  try {
    return multiaddr(text)
  } catch {
    return undefined
  }
}

export async function createHost({ settings, identity, swarmKey }: Startup, gate: Gate, log: Log): Promise<Host> {
  const relays = new Map<string, string>()
  const readable = (addresses: readonly string[]): string[] => addresses.filter(tryMultiaddr)
  // A link-local IPv6 address means nothing without the name of an interface.
  const isHiddenRange = rangeTest([...settings.noAnnounce, '/ip6/fe80::/ipcidr/10'])
  const isHidden = (address: string): boolean => isHiddenRange(address) || settings.noAnnounce.includes(address)
  let transports!: TransportManager

  const announceFilter = (confirmed: Multiaddr[]): Multiaddr[] => {
    const self = `/p2p/${libp2p.peerId}`
    // The library leaves out a public address of this machine until another peer has been asked to dial it.
    const listening = settings.announce.length > 0 ? [] : transports.getAddrs()
    const all = [...confirmed, ...listening, ...relays.values()].map((address) => String(address).replace(self, ''))
    const shown = all.filter((address) => !isHidden(address))
    return Array.from(new Set(shown), (address) => multiaddr(address + self))
  }

  const libp2p: Libp2p = await createLibp2p({
    start: false,
    privateKey: identity && privateKeyFromProtobuf(identity),
    nodeInfo: { name: 'cidfs', userAgent: 'cidfs' },
    datastore: new BoundedStore(),
    addresses: {
      announce: readable(settings.announce),
      appendAnnounce: readable(settings.appendAnnounce),
      announceFilter,
    },
    // QUIC brings its own encryption, into which a private network's key cannot be put.
    transports: [
      tcpFromOnePort,
      webSockets(),
      circuitRelayTransport({ discoveryFilter: NO_DISCOVERY }),
      ...(swarmKey ? [] : await quicIfBuilt(log)),
    ],
    connectionProtector: swarmKey && (await import('@libp2p/pnet')).preSharedKey({ psk: swarmKey }),
    connectionEncrypters: [noise()],
    streamMuxers: [yamux({ maxInboundStreams: MAX_STREAMS, maxEarlyStreams: 64 })],
    connectionGater: gate.gater,
    connectionManager: { maxConnections: Math.max(MIN_CONNECTIONS, 2 * settings.connections.high) },
    connectionMonitor: { pingInterval: PING_MS },
    services: {
      identify: identify(),
      identifyPush: identifyPush(),
      ping: ping(),
      dcutr: holePunching(gate, isHidden),
      ...dhtServices(settings, gate, identity !== undefined),
      ...(settings.mdns && { mdns: (await import('@libp2p/mdns')).mdns({ interval: MDNS_MS }) }),
      internals(components: { transportManager: TransportManager }) {
        transports = components.transportManager
        return {}
      },
    },
  })

  const listen = (address: string): Promise<void> => transports.listen([multiaddr(address)])
  const listenOrMove = async (address: string): Promise<void> => {
    const parsed = tryMultiaddr(address)
    if (!parsed || !transports.listenTransportForMultiaddr(parsed)) return log.debug(`no transport for ${address}`)
    try {
      await listen(address)
    } catch (error) {
      const isMoved = await listen(address.replace(/\/(tcp|udp)\/\d+/, '/$1/0')).then(
        () => true,
        () => false,
      )
      // Many machines have no IPv6.
      const level = !isMoved && address.startsWith('/ip6/::/') ? 'debug' : 'warn'
      const cause = /\bE[A-Z]{4,}\b/.exec(messageOf(error))?.[0] ?? 'it is in use, or not of this machine'
      log[level](`the peer cannot listen on ${address} (${cause})${isMoved ? ', and took a free port' : ''}`)
    }
  }

  return {
    libp2p,
    dhts: dhtsOf(libp2p),
    mdns: libp2p.services.mdns as PeerDiscovery | undefined,
    relays,
    listen,
    async start() {
      await libp2p.start()
      if (identity !== undefined) await Promise.all(settings.listen.map(listenOrMove))
    },
  }
}

async function quicIfBuilt(log: Log): Promise<NonNullable<Libp2pOptions['transports']>> {
  try {
    return [(await import('@chainsafe/libp2p-quic')).quic()]
  } catch (error) {
    log.debug(`QUIC is not available here: ${messageOf(error)}`)
    return []
  }
}
