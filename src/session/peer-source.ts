import { errnoOf, messageOf } from '../errors.js'
import { type KeyName, multihashOfName } from '../names/name.js'
import type { Peer } from '../peer/peer.js'
import { printable, RemoteFailure } from '../remote/failure.js'
import { Health } from '../remote/health.js'
import type { PeerSource } from '../remote/source.js'

const NAME = 'the peer network'

/** The built-in peer as one more remote. */
export function peerSource(peer: Peer): PeerSource {
  const totals = { name: NAME, requests: 0, failures: 0, receivedBytes: 0 }
  const counted = async <T extends Buffer | undefined>(answer: Promise<T>, signal: AbortSignal): Promise<T> => {
    totals.requests++
    try {
      const bytes = await answer
      totals.receivedBytes += bytes?.length ?? 0
      return bytes
    } catch (error) {
      if (!signal.aborted) totals.failures++
      const code = errnoOf(error)
      const kind = code === 'ENOENT' ? 'missing' : code === 'EAGAIN' ? 'flaky' : 'broken'
      throw new RemoteFailure(kind, printable(messageOf(error)))
    }
  }
  return {
    name: NAME,
    health: new Health(),
    isAlongside: true,
    get canAsk() {
      return peer.settings.reachesOut || peer.isRunning
    },
    getBlock: (cid, signal, progress) => counted(peer.call('getBlock', cid, { signal, progress }), signal),
    getCar: () => undefined,
    getRecord: (name, signal) => counted(peer.call('getRecord', multihashOfName(name as KeyName), { signal }), signal),
    putRecord: (name, record, signal, progress) =>
      counted(peer.call('putRecord', { name: multihashOfName(name as KeyName), record }, { signal, progress }), signal),
    traffic: () => (totals.requests + peer.sentBytes > 0 ? [{ ...totals, sentBytes: peer.sentBytes }] : []),
  }
}
