import type { Libp2p } from '@libp2p/interface'
import type { PeerSettings } from '../../config/settings.js'

const CHECK_MS = 5000

/** As Kubo does: above the high water mark, closes connections down to the low one, the least used first. */
export function trimConnections(
  libp2p: Libp2p,
  { low, high, graceMs }: PeerSettings['connections'],
  isValued: (id: string) => boolean,
): void {
  setInterval(() => {
    const connections = libp2p.getConnections()
    if (connections.length <= high) return
    const spare = connections
      .filter(({ remotePeer, timeline }) => Date.now() - timeline.open >= graceMs && !isValued(remotePeer.toString()))
      .sort((a, b) => a.streams.length - b.streams.length)
    for (const connection of spare.slice(0, connections.length - low)) {
      connection.close().catch((error) => connection.abort(error))
    }
  }, CHECK_MS)
}
