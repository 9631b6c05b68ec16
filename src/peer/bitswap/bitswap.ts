import type { Connection, Libp2p, PeerId, Stream } from '@libp2p/interface'
import { messageOf } from '../../errors.js'
import type { Offer } from '../contract.js'
import { FrameReader } from './frames.js'
import { bufferSweeper } from './garbage.js'
import { decodeMessage, MAX_ITEMS, PROTOCOL } from './message.js'
import { Outlet } from './outlet.js'
import type { Partner } from './partner.js'
import { BlockServer } from './server.js'
import { type Surroundings, Wants } from './wants.js'
import { widenWindow } from './window.js'

const BAN_MS = 10 * 60_000
/** Kubo answers on a new stream each time. */
const MAX_INBOUND_STREAMS = 128
/** The messages of all peers that have not all come. Past it, the peer that holds most is dropped. */
const MAX_HELD_BYTES = 64 * 1024 * 1024
/** How long a peer may leave a message unfinished. */
const SILENCE_MS = 15_000
/** How many wants, answers and messages a peer may send that lead to nothing: at once, and then each second. */
const IDLE_TALK = { burst: 2 * MAX_ITEMS, perSecond: 2000 }
/** Each this many bytes that are not part of a block count as one of them. */
const TALK_BYTES = 256
const BUSY_MS = 60_000

export interface Network extends Surroundings {
  drop(id: PeerId, reason: string, banMs: number | undefined): void
}

interface Link extends Partner {
  /** The messages that are coming from it. */
  readonly readers: Set<FrameReader>
  heardAt: number
  allowance: number
  allowanceAt: number
  isGone: boolean
}

const heldBy = ({ readers }: Link): number => [...readers].reduce((sum, { heldBytes }) => sum + heldBytes, 0)

/** Bitswap over libp2p: its streams, and the limits on what a peer may send. */
export class Bitswap {
  readonly wants: Wants
  readonly #server: BlockServer
  readonly #libp2p: Libp2p
  readonly #network: Network
  readonly #moved = bufferSweeper()
  readonly #links = new Map<string, Link>()

  constructor(libp2p: Libp2p, offer: Offer, network: Network) {
    this.#libp2p = libp2p
    this.#network = network
    this.wants = new Wants(network)
    this.#server = new BlockServer(offer, (link, served) => this.#charge(link as Link, -2 * served))
  }

  async start(): Promise<void> {
    const libp2p = this.#libp2p
    const accept = (stream: Stream, { remotePeer }: Connection): void => {
      const link = this.meet(remotePeer)
      if (link === undefined) stream.abort(new Error('not connected'))
      else this.#read(stream, link)
    }
    await libp2p.handle(PROTOCOL, accept, {
      maxInboundStreams: MAX_INBOUND_STREAMS,
      runOnLimitedConnection: true,
    })
    await libp2p.register(PROTOCOL, { notifyOnLimitedConnection: true, onConnect: (id) => void this.meet(id) })
    libp2p.addEventListener('peer:disconnect', ({ detail: id }) => this.#forget(id))
    setInterval(() => {
      for (const link of this.#links.values()) {
        if (heldBy(link) > 0 && performance.now() - link.heardAt > SILENCE_MS)
          link.drop('it stalled in a message', 'slow')
      }
    }, SILENCE_MS / 3).unref()
  }

  /** Starts to trade with a connected peer, without waiting for it to say which protocols it has. */
  meet(id: PeerId): Link | undefined {
    const known = this.#links.get(id.toString())
    if (known !== undefined || this.#libp2p.getConnections(id).every(({ status }) => status !== 'open')) return known
    const [wants, answers] = [new Outlet(this.#libp2p, id), new Outlet(this.#libp2p, id)]
    const link: Link = {
      sendWants: (message) =>
        wants.send(message).catch((error) => {
          // A relay or a DHT server need not speak bitswap, and is no worse for that.
          if (error.name === 'UnsupportedProtocolError') this.#forget(id)
          throw error
        }),
      sendAnswers: (message) => answers.send(message).then(() => this.#moved(message.length)),
      drop: (reason, offence) => {
        if (link.isGone) return
        this.#forget(id)
        this.#network.drop(id, reason, offence === 'cheating' ? BAN_MS : undefined)
      },
      readers: new Set(),
      heardAt: 0,
      allowance: IDLE_TALK.burst,
      allowanceAt: performance.now(),
      isGone: false,
    }
    this.#links.set(id.toString(), link)
    this.wants.joined(link)
    return link
  }

  offerChanged(hasOffer: boolean): void {
    this.#server.offerChanged(hasOffer)
  }

  /** Whether blocks have gone either way lately. */
  isBusyWith(id: string): boolean {
    const link = this.#links.get(id)
    return (
      link !== undefined && (this.wants.isUseful(link) || performance.now() - this.#server.servedAt(link) < BUSY_MS)
    )
  }

  #forget(id: PeerId): void {
    const link = this.#links.get(id.toString())
    if (link === undefined) return
    this.#links.delete(id.toString())
    link.isGone = true
    this.wants.left(link)
    this.#server.left(link)
  }

  #read(stream: Stream, link: Link): void {
    const reader = new FrameReader()
    link.readers.add(reader)
    widenWindow(stream)
    stream.addEventListener('message', ({ data }) => {
      if (link.isGone) return
      const heldBefore = reader.heldBytes
      link.heardAt = performance.now()
      this.wants.heard(link, data.byteLength)
      this.#moved(data.byteLength)
      try {
        for (const chunk of data instanceof Uint8Array ? [data] : data) {
          for (const frame of reader.push(chunk)) if (!link.isGone) this.#take(link, frame)
        }
      } catch (error) {
        link.drop(`it sent a bad message: ${messageOf(error)}`, 'cheating')
      }
      if (reader.heldBytes > heldBefore) this.#limitHeld()
    })
    // A stream counts against the limit until both ends have closed it.
    const finish = (): void => {
      link.readers.delete(reader)
      stream.close().catch((error) => stream.abort(error))
    }
    stream.addEventListener('end', finish, { once: true })
    stream.addEventListener('close', ({ error }) => error && link.readers.delete(reader), { once: true })
    if (stream.readableEnded) finish()
  }

  #take(link: Link, frame: Buffer): void {
    const message = decodeMessage(frame)
    const { entries, presences, payloads } = message
    const talkBytes = payloads.reduce((rest, { bytes }) => rest - bytes.length, frame.length)
    this.#charge(link, Math.max(1, entries.length + presences.length + payloads.length, talkBytes / TALK_BYTES))
    if (link.isGone) return
    this.#server.received(link, message)
    this.wants.received(link, message).then(
      (answers) => this.#charge(link, -answers),
      (error) => link.drop(messageOf(error), 'cheating'),
    )
  }

  /** What turns out to be of use is given back, as a negative count. */
  #charge(link: Link, count: number): void {
    const now = performance.now()
    const earned = ((now - link.allowanceAt) / 1000) * IDLE_TALK.perSecond
    link.allowance = Math.min(IDLE_TALK.burst, link.allowance + earned - count)
    link.allowanceAt = now
    if (link.allowance < 0) link.drop('it floods this peer with messages', 'cheating')
  }

  #limitHeld(): void {
    const holders = Array.from(this.#links.values(), (link) => ({ link, bytes: heldBy(link) }))
    if (holders.reduce((sum, { bytes }) => sum + bytes, 0) <= MAX_HELD_BYTES) return
    holders.sort((a, b) => b.bytes - a.bytes)[0]?.link.drop('its unfinished messages take too much memory', 'slow')
  }
}
