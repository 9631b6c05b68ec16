import { subscribe } from 'node:diagnostics_channel'
import type { Socket } from 'node:net'
import { setDefaultHighWaterMark } from 'node:stream'

const GATHERED_BYTES = 256 * 1024

/**
 * Makes every socket of this process send what is written in one tick with one system call. libp2p writes each frame's
 * length, header, body and tag apart, which otherwise makes a packet of each.
 */
export function gatherWrites(): void {
  setDefaultHighWaterMark(false, GATHERED_BYTES)
  const gather = (message: unknown): void => {
    const { socket } = message as { socket: Socket }
    const write = socket.write.bind(socket) as (...args: unknown[]) => boolean
    socket.write = (...args: unknown[]) => {
      if (socket.writableCorked === 0) {
        socket.cork()
        process.nextTick(() => socket.uncork())
      }
      return write(...args)
    }
  }
  subscribe('net.client.socket', gather)
  subscribe('net.server.socket', gather)
}
