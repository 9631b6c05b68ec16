import { setTimeout as sleep } from 'node:timers/promises'
import type { Connection, Libp2p, PeerId, Stream } from '@libp2p/interface'
import { CidfsError } from '../../errors.js'
import { PROTOCOL } from './message.js'

/** How long a peer may take nothing of what is waiting for it. */
const STALL_MS = 15_000
/** How long hole punching is given. */
const PUNCHING_MS = 8000
const POLL_MS = 100

const isTooNarrow = ({ limits }: Connection, message: Buffer): boolean =>
  limits?.bytes !== undefined && message.length > Number(limits.bytes) / 2

/** Messages to one peer, in order, on a stream that is opened again when it has ended. It never dials. */
export class Outlet {
  readonly #libp2p: Libp2p
  readonly #id: PeerId
  #stream: Stream | undefined
  #connection: Connection | undefined

  constructor(libp2p: Libp2p, id: PeerId) {
    this.#libp2p = libp2p
    this.#id = id
  }

  /**
   * Waits until the message before has left, so the next can be made while this one does. Call it once at a time.
   * Fails with ETIMEDOUT if the peer has stopped reading.
   */
  async send(message: Buffer): Promise<void> {
    if (this.#stream !== undefined) await emptied(this.#stream)
    let connection = this.#best()
    // Past its limit a relay passes nothing more, not even what the two peers say to get a direct connection.
    while (isTooNarrow(connection, message) && Date.now() - connection.timeline.open < PUNCHING_MS) {
      await sleep(POLL_MS)
      connection = this.#best()
    }
    if (this.#stream?.writeStatus !== 'writable' || connection !== this.#connection) {
      this.#stream?.close().catch(() => {})
      this.#stream = await connection.newStream(PROTOCOL, { runOnLimitedConnection: true })
      this.#connection = connection
    }
    this.#stream.send(message)
  }

  #best(): Connection {
    const open = this.#libp2p.getConnections(this.#id).filter(({ status }) => status === 'open')
    const connection = open.find(({ direct }) => direct) ?? open[0]
    if (connection === undefined) throw new CidfsError('ENOTCONN', 'it is not connected')
    return connection
  }
}

/** The stream's own `onDrain` resolves at once from its second use on. */
function emptied(stream: Stream): Promise<void> | undefined {
  if (stream.writeBufferLength === 0 || stream.status !== 'open') return undefined
  return new Promise((resolve, reject) => {
    let waiting = stream.writeBufferLength
    const end = (settle: () => void): void => {
      clearInterval(timer)
      stream.removeEventListener('idle', done)
      stream.removeEventListener('close', done)
      settle()
    }
    const done = (): void => end(resolve)
    const timer = setInterval(() => {
      if (stream.writeBufferLength === waiting) end(() => reject(new CidfsError('ETIMEDOUT', 'it stopped reading')))
      waiting = stream.writeBufferLength
    }, STALL_MS)
    stream.addEventListener('idle', done)
    stream.addEventListener('close', done)
  })
}
