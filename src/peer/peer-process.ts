import { type ChildProcess, fork } from 'node:child_process'
import type { Socket } from 'node:net'
import { CidfsError, type Log, messageOf } from '../errors.js'
import { Channel, type Handlers, type Packet } from './channel.js'
import type { HostMethods, PeerMethods } from './contract.js'

const PULSE_MS = 2000
const MAX_MISSED_PULSES = 10
const MAX_MEMORY_BYTES = 512 * 1024 * 1024
const NODE_FLAGS = [
  '--max-old-space-size=256',
  // Between the time that collecting takes during a transfer, and the memory that dead buffers take.
  '--max-semi-space-size=2',
  '--heap-growing-percent=100',
  '--expose-gc',
  // Node 20 has the client that libp2p dials with, behind a flag.
  ...(process.versions.node.startsWith('20.') ? ['--experimental-websocket'] : []),
]
const EXIT_WAIT_MS = 1000

/**
 * One run of the peer's process. It is a process and not a thread, since a thread that runs out of memory for buffers,
 * or crashes in QUIC's native code, takes the mount with it. It ends when its parent does.
 */
export class PeerProcess {
  readonly channel: Channel<HostMethods, PeerMethods>
  /** Resolves with the reason, once the process is gone. Every call has then failed with ECHILD. */
  readonly ended: Promise<string>
  readonly #child: ChildProcess
  #reason: string | undefined

  constructor(handlers: Handlers<HostMethods>, log: Log) {
    // It is detached from the terminal, so that after Ctrl-C it can still send a mount's last record.
    const child = fork(new URL('./main.js', import.meta.url), {
      cwd: '/',
      detached: true,
      execArgv: NODE_FLAGS,
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    })
    this.#child = child
    this.channel = new Channel((packets) => child.connected && child.send(packets, () => {}), handlers)
    child.on('message', (packets) => this.channel.receive(packets as Packet[]))
    const stderr = child.stderr as Socket | undefined
    stderr?.on('data', (text) => log.debug(`peer: ${String(text).trim()}`)).unref()
    const watchdog = this.#watch()
    this.ended = new Promise<string>((resolve) => {
      child.on('error', (error) => resolve(messageOf(error)))
      child.once('exit', (code, signal) =>
        resolve(this.#reason ?? (signal ? `it got ${signal}` : `exit status ${code}`)),
      )
    }).then((reason) => {
      clearInterval(watchdog)
      this.channel.close(new CidfsError('ECHILD', `its process ended (${reason})`))
      return reason
    })
  }

  /** Whether it keeps this process from exiting. */
  setNeeded(isNeeded: boolean): void {
    for (const handle of [this.#child, this.#child.channel]) handle?.[isNeeded ? 'ref' : 'unref']()
  }

  async stop(): Promise<void> {
    this.setNeeded(true)
    if (this.#child.connected) this.#child.disconnect()
    const timer = setTimeout(() => this.#child.kill('SIGKILL'), EXIT_WAIT_MS)
    await this.ended
    clearTimeout(timer)
  }

  /** Pulses are counted and not timed, so that a machine which slept does not take the peer for dead. */
  #watch(): NodeJS.Timeout {
    let missed = 0
    const kill = (reason: string): void => {
      this.#reason = reason
      this.#child.kill('SIGKILL')
    }
    const check = async (): Promise<void> => {
      if (++missed > MAX_MISSED_PULSES) return kill('it stopped answering')
      const memory = await this.channel.call('pulse', undefined)
      missed = 0
      if (memory > MAX_MEMORY_BYTES) kill('it took too much memory')
    }
    return setInterval(() => check().catch(() => {}), PULSE_MS).unref()
  }
}
