// A TCP link with a delay and a bandwidth, in front of a port on loopback. It loses nothing, and has no slow start.
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'

/** What one connection may have on its way, which is more than the link holds. */
const WINDOW_BYTES = 1024 * 1024

/** All connections share the bandwidth. `received()` counts the bytes that went to the clients. */
export async function slowLink(port, { roundTripMs, bitsPerSecond }) {
  const sockets = new Set()
  const [up, down] = [0, 1].map(() => ({ freeAt: 0, bytes: 0 }))

  function carry(from, to, direction, notBefore) {
    let last = Promise.resolve()
    let onItsWay = 0
    const later = (bytes, deliver) => {
      const now = performance.now()
      direction.freeAt = Math.max(direction.freeAt, now) + (8000 * bytes) / bitsPerSecond
      const at = Math.max(direction.freeAt, notBefore) + roundTripMs / 2
      last = last.then(() => at > performance.now() && sleep(at - performance.now())).then(deliver)
    }
    from.on('data', (chunk) => {
      direction.bytes += chunk.length
      onItsWay += chunk.length
      if (onItsWay >= WINDOW_BYTES) from.pause()
      later(chunk.length, async () => {
        if (!to.destroyed && !to.write(chunk)) await new Promise((resolve) => to.write('', resolve))
        onItsWay -= chunk.length
        if (onItsWay < WINDOW_BYTES) from.resume()
      })
    })
    from.on('end', () => later(0, () => to.end()))
    from.on('error', () => later(0, () => to.destroy()))
    from.on('close', () => sockets.delete(from))
    sockets.add(from)
  }

  const options = { allowHalfOpen: true, noDelay: true }
  const server = createServer(options, (client) => {
    const origin = connect({ ...options, port, host: '127.0.0.1' })
    // The handshake takes a round trip of its own.
    carry(client, origin, up, performance.now() + roundTripMs)
    carry(origin, client, down, 0)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return {
    port: server.address().port,
    received: () => down.bytes,
    stop() {
      server.close()
      for (const socket of sockets) socket.destroy()
    },
  }
}
