import { constants } from 'node:os'
import { setTimeout as sleep } from 'node:timers/promises'
import { CidfsError, type Errno } from '../../errors.js'
import { type Name, nameToText } from '../../unixfs/name.js'
import { FileHandles } from '../../vfs/file-handles.js'
import type { Vfs } from '../../vfs/vfs.js'
import type { DriverOptions } from '../driver.js'
import { failureReporter } from '../failures.js'
import { RequestMeter, type RequestStats } from '../meter.js'
import { attributeHandlers } from './attribute-handlers.js'
import { isBeingStopped } from './callers.js'
import { Device } from './device.js'
import { entryHandlers } from './entry-handlers.js'
import { fileHandlers } from './file-handlers.js'
import type { Context, Handler, Outcome } from './handler.js'
import { agree } from './init.js'
import { Notices } from './notices.js'
import { type OpenOptions, OpenPolicy } from './open-policy.js'
import { KernelPages } from './pages.js'
import { BatchForgetIn, ForgetIn, ForgetOne, InitFlag, InterruptIn, Op } from './protocol.js'
import { Reply } from './reply.js'
import type { Request } from './request.js'
import { StaleAtimes } from './stale-atimes.js'

const INTERRUPT_CHECK_MS = 100
const FLUSH_CHECK_MS = 5

const HANDLERS = new Map<number, { name: string; handle: Handler }>(
  Object.entries({ ...entryHandlers, ...fileHandlers, ...attributeHandlers }).map(([name, handle]) => [
    Op[name as keyof typeof Op],
    { name, handle },
  ]),
)

/** Requests that change nothing, so they can be failed while their work goes on. */
const ABANDONABLE = new Set<number>([Op.lookup, Op.read, Op.readdirplus, Op.getxattr, Op.lseek])

interface Pending {
  readonly opcode: number
  readonly operation: string
  readonly nodeId: number
  /** What a lookup is for. */
  readonly name: Name | undefined
  /** The thread that waits for it. */
  readonly pid: number
  readonly startedAt: number
}

export type ServerOptions = OpenOptions & Pick<DriverOptions, 'log'>

/** Answers the requests of one mount, each exactly once. No exception leaves it. */
export class Server {
  readonly device: Device
  readonly notices: Notices
  /** Settles with the kernel's minor version, once INIT has been answered. */
  readonly ready: Promise<number>
  readonly #vfs: Vfs
  readonly #options: ServerOptions
  readonly #report: (operation: string, error: unknown) => Errno
  readonly #meter = new RequestMeter()
  /** Requests under way, the oldest first. */
  readonly #pending = new Map<number, Pending>()
  #context: Context | undefined
  #onInit!: { resolve: (minor: number) => void; reject: (error: Error) => void }

  constructor(fd: number, vfs: Vfs, options: ServerOptions) {
    this.#vfs = vfs
    this.#options = options
    this.#report = failureReporter(options.log)
    this.device = new Device(fd, (request) => this.#dispatch(request))
    this.notices = new Notices(this.device)
    this.ready = new Promise((resolve, reject) => {
      this.#onInit = { resolve, reject }
      void this.device.ended.then(() => reject(new CidfsError('EIO', 'the kernel ended the mount before it began')))
    })
  }

  requests(): RequestStats {
    const now = performance.now()
    const pending = Array.from(this.#pending.values(), ({ operation, nodeId, name, pid, startedAt }) => {
      const names = this.#vfs.table.pathOf(nodeId)?.concat(name ?? [])
      return { operation, ms: now - startedAt, pid, path: names && nameToText(`/${names.join('/')}`) }
    })
    return this.#meter.stats(pending)
  }

  async flush(): Promise<void> {
    await this.#context?.pages.flush()
    // Before Linux 6.16 a notice does not wait for pages that were already on their way.
    this.device.drain()
    const writes = [...this.#pending].filter(([, { opcode }]) => opcode === Op.write)
    for (const [unique] of writes) while (this.#pending.has(unique)) await sleep(FLUSH_CHECK_MS)
  }

  #dispatch(request: Request): void {
    const { opcode, unique, nodeId, pid } = request
    const handler = HANDLERS.get(opcode)
    if (handler === undefined || this.#context === undefined) {
      this.#dispatchControl(request)
      return
    }
    const operation = handler.name
    const startedAt = performance.now()
    let outcome: ReturnType<Handler>
    try {
      outcome = handler.handle(request, this.#context)
    } catch (error) {
      outcome = this.#report(operation, error)
    }
    if (outcome instanceof Promise) {
      const name = opcode === Op.lookup ? request.name(0) : undefined
      this.#pending.set(unique, { opcode, operation, nodeId, name, pid, startedAt })
      outcome.then(
        (result) => this.#finish(unique, result ?? undefined),
        (error) => this.#finish(unique, this.#report(operation, error)),
      )
    } else {
      this.#meter.count(operation, startedAt)
      this.#answer(unique, outcome)
    }
  }

  #dispatchControl(request: Request): void {
    switch (request.opcode) {
      case Op.forget:
        this.#forget(request.nodeId, request.u64(ForgetIn.lookups))
        break
      case Op.batchForget:
        for (let index = 0, count = request.u32(BatchForgetIn.count); index < count; index++) {
          const at = BatchForgetIn.bytes + index * ForgetOne.bytes
          this.#forget(request.u64(at + ForgetOne.nodeId), request.u64(at + ForgetOne.lookups))
        }
        break
      case Op.interrupt:
        this.#interrupt(request.u64(InterruptIn.unique))
        break
      case Op.init:
        this.#init(request)
        break
      default:
        // The kernel remembers this, and does without: it keeps locks itself, and sends no more FLUSH.
        this.#meter.count('other', performance.now())
        this.#answer(request.unique, 'ENOSYS')
    }
  }

  #forget(id: number, lookups: number): void {
    try {
      this.#vfs.forget(id, lookups)
    } catch (error) {
      this.#report('forget', error)
    }
  }

  #finish(unique: number, outcome: Outcome): void {
    const pending = this.#pending.get(unique)
    if (pending !== undefined) this.#meter.count(pending.operation, pending.startedAt)
    const isTaken = this.#pending.delete(unique) && this.#answer(unique, outcome)
    if (isTaken || !(outcome instanceof Reply)) return
    // The kernel never saw these lookups, and will not give them back.
    for (const id of outcome.entryIds ?? []) this.#forget(id, 1)
  }

  /** False if the kernel did not get it. An answer that cannot be sent becomes EIO, so that its caller goes on. */
  #answer(unique: number, outcome: Outcome): boolean {
    const { device } = this
    try {
      if (outcome instanceof Reply) return device.answer(outcome.header(unique, 0))
      if (typeof outcome === 'string') return device.answer(new Reply(0).header(unique, -constants.errno[outcome]))
      let length = 0
      for (const part of outcome?.parts ?? []) length += part.length
      const isTaken = device.answer(new Reply(0).header(unique, 0, length), outcome?.parts)
      outcome?.loan.end()
      return isTaken
    } catch (error) {
      this.#report('answer', error)
      device.send(new Reply(0).header(unique, -constants.errno.EIO))
      return false
    }
  }

  /** The kernel sends one interrupt for a request however many signals follow, so the thread is watched. */
  #interrupt(unique: number): void {
    const check = (): void => {
      const request = this.#pending.get(unique)
      if (request === undefined || !ABANDONABLE.has(request.opcode)) return
      if (!isBeingStopped(request.pid)) setTimeout(check, INTERRUPT_CHECK_MS).unref()
      else this.#finish(unique, 'EINTR')
    }
    setTimeout(check, INTERRUPT_CHECK_MS).unref()
  }

  #init(request: Request): void {
    const vfs = this.#vfs
    const agreed = agree(request, vfs.schema, this.#options.writeback ?? false)
    if (agreed === undefined) {
      this.#answer(request.unique, 'EPROTO')
      this.#onInit.reject(new CidfsError('ENOTSUP', 'the kernel driver needs Linux 5.4; use --driver fuse-native'))
      return
    }
    const { flags, minor, reply } = agreed
    const { notices } = this
    const pages = new KernelPages(vfs, notices, (flags & InitFlag.writebackCache) !== 0)
    this.#context = {
      vfs,
      notices,
      flags,
      pages,
      atimes: this.#options.readOnly ? undefined : new StaleAtimes(vfs.table, notices),
      handles: new FileHandles(vfs),
      opens: new OpenPolicy(vfs, this.#options),
    }
    this.#answer(request.unique, reply)
    this.#onInit.resolve(minor)
  }
}
