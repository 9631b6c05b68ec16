import { constants } from 'node:os'
import { CidfsError, type Errno, type Log } from '../../errors.js'
import { PAGE_BYTES } from '../../vfs/sizes.js'
import type { Vfs } from '../../vfs/vfs.js'
import { failureReporter } from '../failures.js'
import { attributeHandlers } from './attribute-handlers.js'
import { Device, MAX_WRITE_BYTES } from './device.js'
import { entryHandlers } from './entry-handlers.js'
import { fileHandlers } from './file-handlers.js'
import type { Context, Handler, Outcome } from './handler.js'
import { isBeingStopped } from './interrupts.js'
import { Notices } from './notices.js'
import {
  BatchForgetIn,
  ForgetIn,
  ForgetOne,
  InitFlag,
  InitFlag2,
  InitIn,
  InitOut,
  InterruptIn,
  MAJOR,
  MINOR,
  OLDEST_MINOR,
  Op,
} from './protocol.js'
import { Reply } from './reply.js'
import type { Request } from './request.js'

/** High, so that reads which wait for the network do not hold up the others. */
const MAX_BACKGROUND = 1024
const INTERRUPT_CHECK_MS = 100

const HANDLERS = new Map<number, { name: string; handle: Handler }>(
  Object.entries({ ...entryHandlers, ...fileHandlers, ...attributeHandlers }).map(([name, handle]) => [
    Op[name as keyof typeof Op],
    { name, handle },
  ]),
)

/** Requests that change nothing, so they can be failed while their work goes on. */
const ABANDONABLE = new Set<number>([Op.lookup, Op.read, Op.readdirplus, Op.getxattr])

/** Answers the requests of one mount, each exactly once. */
export class Server {
  readonly device: Device
  readonly notices: Notices
  /** Settles with the kernel's minor version, once INIT has been answered. */
  readonly ready: Promise<number>
  readonly #vfs: Vfs
  readonly #report: (operation: string, error: unknown) => Errno
  /** Requests under way, each with the thread that waits for it. */
  readonly #pending = new Map<number, { pid: number; opcode: number }>()
  #context: Context | undefined
  #onInit!: { resolve: (minor: number) => void; reject: (error: Error) => void }

  constructor(fd: number, vfs: Vfs, log: Log) {
    this.#vfs = vfs
    this.#report = failureReporter(log)
    this.device = new Device(fd, (request) => this.#dispatch(request))
    this.notices = new Notices(this.device)
    this.ready = new Promise((resolve, reject) => {
      this.#onInit = { resolve, reject }
      void this.device.ended.then(() => reject(new CidfsError('EIO', 'the kernel ended the mount before it began')))
    })
  }

  #dispatch(request: Request): void {
    const { opcode, unique } = request
    const handler = HANDLERS.get(opcode)
    if (handler === undefined || this.#context === undefined) {
      this.#dispatchControl(request)
      return
    }
    const pid = request.pid
    try {
      const outcome = handler.handle(request, this.#context)
      if (!(outcome instanceof Promise)) {
        this.#answer(unique, outcome)
        return
      }
      this.#pending.set(unique, { pid, opcode })
      outcome.then(
        (result) => this.#finish(unique, result ?? undefined),
        (error) => this.#finish(unique, this.#report(handler.name, error)),
      )
    } catch (error) {
      this.#answer(unique, this.#report(handler.name, error))
    }
  }

  #dispatchControl(request: Request): void {
    switch (request.opcode) {
      case Op.forget:
        this.#vfs.forget(request.nodeId, request.u64(ForgetIn.lookups))
        break
      case Op.batchForget:
        for (let index = 0, count = request.u32(BatchForgetIn.count); index < count; index++) {
          const at = BatchForgetIn.bytes + index * ForgetOne.bytes
          this.#vfs.forget(request.u64(at + ForgetOne.nodeId), request.u64(at + ForgetOne.lookups))
        }
        break
      case Op.interrupt:
        this.#interrupt(request.u64(InterruptIn.unique))
        break
      case Op.init:
        this.#init(request)
        break
      default:
        // The kernel remembers this, and does without: it keeps locks itself, treats files as having no holes,
        // and sends no more FLUSH.
        this.#answer(request.unique, 'ENOSYS')
    }
  }

  #finish(unique: number, outcome: Outcome): void {
    const isTaken = this.#pending.delete(unique) && this.#answer(unique, outcome)
    if (isTaken || !(outcome instanceof Reply)) return
    // The kernel never saw these lookups, and will not give them back.
    for (const id of outcome.entryIds ?? []) this.#vfs.forget(id, 1)
  }

  #answer(unique: number, outcome: Outcome): boolean {
    if (outcome instanceof Reply) return this.device.answer(outcome.header(unique, 0))
    if (typeof outcome === 'string') return this.device.answer(new Reply(0).header(unique, -constants.errno[outcome]))
    let length = 0
    for (const part of outcome ?? []) length += part.length
    return this.device.answer(new Reply(0).header(unique, 0, length), outcome)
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
    const minor = request.u32(InitIn.minor)
    if (request.u32(InitIn.major) !== MAJOR || minor < OLDEST_MINOR) {
      this.#answer(request.unique, 'EPROTO')
      this.#onInit.reject(new CidfsError('ENOTSUP', 'the kernel driver needs Linux 5.4; use --driver fuse-native'))
      return
    }
    const all = Object.values(InitFlag).reduce((sum, flag) => sum | flag, 0)
    const flags = request.u32(InitIn.flags) & (this.#vfs.schema === 'maximal' ? all : all & ~InitFlag.posixAcl)
    const reply = new Reply(InitOut.bytes)
      .u32(InitOut.major, MAJOR)
      .u32(InitOut.minor, MINOR)
      .u32(InitOut.maxReadahead, request.u32(InitIn.maxReadahead))
      .u32(InitOut.flags, flags)
      .u32(InitOut.flags2, flags & InitFlag.initExt ? request.u32(InitIn.flags2) & InitFlag2.directIoAllowMmap : 0)
      .u16(InitOut.maxBackground, MAX_BACKGROUND)
      .u16(InitOut.congestionThreshold, MAX_BACKGROUND)
      .u32(InitOut.maxWrite, MAX_WRITE_BYTES)
      .u32(InitOut.timeGranularity, 1)
      .u16(InitOut.maxPages, MAX_WRITE_BYTES / PAGE_BYTES)
    this.#context = { vfs: this.#vfs, notices: this.notices, flags }
    this.#answer(request.unique, reply)
    this.#onInit.resolve(minor)
  }
}
