// A bare libp2p node on loopback, with no discovery, that a test makes say what it likes.
import '../../src/peer/swarm/node-20.js'
import { circuitRelayServer } from '@libp2p/circuit-relay-v2'
import { identify } from '@libp2p/identify'
import { noise } from '@libp2p/noise'
import { tcp } from '@libp2p/tcp'
import { yamux } from '@libp2p/yamux'
import { multiaddr } from '@multiformats/multiaddr'
import { createLibp2p } from 'libp2p'
import { onTestFinished } from 'vitest'
import { PROTOCOL } from '../../src/peer/bitswap/message.js'

export async function stranger(services = {}) {
  const node = await createLibp2p({
    addresses: { listen: ['/ip4/127.0.0.1/tcp/0'] },
    transports: [tcp()],
    connectionEncrypters: [noise()],
    streamMuxers: [yamux()],
    connectionMonitor: { enabled: false },
    services: { identify: identify(), ...services },
  })
  onTestFinished(() => node.stop())
  return {
    node,
    address: String(node.getMultiaddrs()[0]),
    openBitswap: (address) => node.dialProtocol(multiaddr(address), PROTOCOL),
    isConnected: () => node.getConnections().some(({ status }) => status === 'open'),
  }
}

export const relay = () => stranger({ relay: circuitRelayServer({ reservations: { applyDefaultLimit: false } }) })
