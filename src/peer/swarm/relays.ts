import { RELAY_V2_HOP_CODEC } from '@libp2p/circuit-relay-v2'
import type { Connection } from '@libp2p/interface'
import { isPrivate } from '@libp2p/utils'
import { peerIdIn } from '../../config/peer-address.js'
import type { PeerSettings } from '../../config/settings.js'
import { type Log, messageOf } from '../../errors.js'
import type { Host } from './host.js'

const WANTED_RELAYS = 2
const RETRY_MS = 30_000

/**
 * Keeps a place at the static relays, or else, while this machine has no public address, at two of the relays that
 * it is connected to anyway. The library's own search for relays never rests on a network that has none.
 */
export function keepRelays({ libp2p, relays, listen }: Host, { staticRelays }: PeerSettings, log: Log): void {
  const statics = new Set(staticRelays.map(peerIdIn))
  const candidates = new Map<string, Connection>()
  const asking = new Set<string>()

  const needsRelay = (): boolean =>
    relays.size + asking.size < WANTED_RELAYS &&
    libp2p.getMultiaddrs().every((address) => isPrivate(address) || address.toString().includes('/p2p-circuit'))

  const reserve = async (id: string, { remoteAddr }: Connection): Promise<void> => {
    const circuit = `${remoteAddr.toString().replace(/\/p2p\/\w+$/, '')}/p2p/${id}/p2p-circuit`
    asking.add(id)
    try {
      await listen(circuit)
      if (candidates.has(id)) relays.set(id, circuit)
    } catch (error) {
      if (!statics.has(id)) candidates.delete(id)
      log.debug(`no place at the relay ${id}: ${messageOf(error)}`)
    } finally {
      asking.delete(id)
    }
  }

  const fill = (): void => {
    for (const [id, connection] of candidates) {
      const isWanted = statics.size > 0 ? statics.has(id) : needsRelay()
      if (isWanted && !relays.has(id) && !asking.has(id)) void reserve(id, connection)
    }
  }

  libp2p.addEventListener('peer:identify', ({ detail: { peerId, protocols, connection } }) => {
    // The address of a connection that came in is not one that others can dial.
    const isUsable = connection.direct && connection.direction === 'outbound' && connection.status === 'open'
    if (!isUsable || !protocols.includes(RELAY_V2_HOP_CODEC) || candidates.has(peerId.toString())) return
    candidates.set(peerId.toString(), connection)
    fill()
  })
  libp2p.addEventListener('connection:close', ({ detail: connection }) => {
    const id = connection.remotePeer.toString()
    if (candidates.get(id) !== connection) return
    candidates.delete(id)
    relays.delete(id)
  })
  setInterval(fill, RETRY_MS)
}
