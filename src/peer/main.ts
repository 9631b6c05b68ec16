// The peer's process. Nothing else loads libp2p.
import './swarm/node-20.js'
import { type Log, messageOf } from '../errors.js'
import { Channel, type Packet } from './channel.js'
import type { HostMethods, Offer, PeerMethods } from './contract.js'
import { PeerNode } from './node.js'
import { gatherWrites } from './swarm/gather-writes.js'

let node: PeerNode

const tell = (level: 'warn' | 'debug') => (message: string) => void channel.call(level, message).catch(() => {})
const log: Log = { warn: tell('warn'), debug: tell('debug') }
const offer: Offer = {
  sizesOf: (cids) => channel.call('sizesOf', cids),
  read: (cids) => channel.call('read', cids),
}

const channel: Channel<PeerMethods, HostMethods> = new Channel<PeerMethods, HostMethods>(
  (packets) => process.connected && process.send?.(packets, undefined, undefined, () => {}),
  {
    async start(startup): Promise<undefined> {
      node = await PeerNode.start(startup, offer, log)
    },
    getBlock: (cid, signal, progress) => node.bitswap.wants.get(cid, signal, progress),
    getRecord: (name, signal) => node.records.get(name, signal),
    putRecord: (signed, signal, progress) => node.records.put(signed, signal, progress),
    announce: (announcement) => void node.announce(announcement),
    addresses: () => node.addresses(),
    connected: () => node.connected(),
    pulse: () => process.memoryUsage.rss(),
  },
)

async function leave(): Promise<void> {
  await node?.leave().catch(() => {})
  process.exit()
}

// The libraries throw to say that a frame is not yet whole, and a trace for each would slow every transfer.
Error.stackTraceLimit = 0
gatherWrites()
process.title = 'cidfs-peer'
process.on('message', (packets) => channel.receive(packets as Packet[]))
process.once('disconnect', leave)
// A service manager signals every process at once, and the parent still has use for this one while it shuts down.
process.on('SIGTERM', () => {})
// A connection that breaks leaves promises in the libraries that nobody awaits.
process.on('unhandledRejection', (error) => log.debug(`unhandled: ${messageOf(error)}`))
if (!process.connected) process.exit()
