import type { Stream } from '@libp2p/interface'

const WINDOW_BYTES = 8 * 1024 * 1024

/** The parts of the yamux library's stream that it has no option for. */
interface YamuxStream {
  recvWindow?: number
  recvWindowCapacity?: number
  sendWindowUpdate?: () => void
}

/**
 * Lets a peer send whole messages without waiting for leave. Left to itself, yamux starts each stream at 256 KiB, which
 * costs every block from Kubo several round trips, and answers each frame with one of its own. Only for a stream whose
 * bytes are taken as they come. Any other kind of stream is left alone.
 */
export function widenWindow(stream: Stream): void {
  const yamux = stream as YamuxStream
  const update = yamux.sendWindowUpdate?.bind(yamux)
  if (update === undefined || yamux.recvWindow === undefined || yamux.recvWindowCapacity === undefined) return
  yamux.recvWindow = WINDOW_BYTES
  yamux.sendWindowUpdate = () => {
    if (stream.status === 'open' && (yamux.recvWindowCapacity as number) < (yamux.recvWindow as number) / 2) update()
  }
}
