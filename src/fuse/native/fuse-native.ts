// Binds the adapter to fuse-native's addon, on x86-64 Linux.
import { createRequire } from 'node:module'
import { dirname } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { CidfsError } from '../../errors.js'
import type { Mounted } from '../driver.js'
import { unmountDirectory } from '../unmount.js'
import { type Adapter, CACHE_MS } from './adapter.js'
import { Answerer, type Outcome } from './answer.js'
import * as memory from './fuse-native-memory.js'
import { type Library, type MountRequest, pinnedPackage } from './library.js'

const { Call, nameOf, numberOf, handleOf } = memory
/** The addon cuts a longer directory or list of options short, without a word. */
const MAX_ARGUMENT_BYTES = 1023
const OPERATION_COUNT = 35
/** libfuse ends within this time of an unmount, unless the mount was detached while in use. */
const END_PATIENCE_MS = 1000
const DRAIN_MS = 100

/** Ends a call. Those that lent a buffer want it back, to detach it. */
type Signal = (call: Buffer, result: number, ...lent: unknown[]) => void

type Addon = {
  readonly sizeof_fuse_thread_t: number
  fuse_native_mount(...args: [string, string, Buffer, object, (bytes: number) => Buffer, unknown[], Uint32Array]): void
  fuse_native_unmount(directory: string, thread: Buffer): void
} & Readonly<Record<`op_${string}`, number> & Record<`fuse_native_signal_${string}`, Signal>>

/** Takes the call's record, its first string as bytes, and the rest of the addon's arguments. */
type Handler = (call: Buffer, path: string, ...rest: never[]) => Outcome | Promise<Outcome> | Promise<void>

function handlersOf(adapter: Adapter): Record<string, Handler> {
  const { files, xattrs } = adapter
  const isRoot = adapter.isRoot(undefined)
  const fill = (room: Buffer, value: Buffer): number => (room.length === 0 ? value.length : value.copy(room))
  return {
    async getattr(call, path) {
      const stat = await adapter.getattr(path)
      return typeof stat === 'string' ? stat : void memory.putStat(call, stat)
    },
    fgetattr: (call, path) => void memory.putStat(call, adapter.fgetattr(path, handleOf(call))),
    statfs: async (call) => memory.putStatvfs(call, await adapter.statfs()),
    readlink: async (call, path) => memory.putTarget(call, await adapter.readlink(path)),
    readdir: async (call, path) => memory.putRows(call, await adapter.readdir(path, numberOf(call, Call.offset))),
    fsyncdir: (_, path) => adapter.fsyncdir(path),

    open: async (call, path, flags: number) => memory.putOpened(call, await adapter.open(path, flags)),
    create: async (call, path, mode: number) =>
      memory.putOpened(call, await adapter.create(path, mode, memory.openFlagsOf(call), undefined)),
    read: (call, _, __, into: Buffer) => files.read(handleOf(call), into, numberOf(call, Call.offset)),
    write: (call, _, __, data: Buffer) =>
      files.write(handleOf(call), data, numberOf(call, Call.offset), memory.openFlagsOf(call), isRoot),
    flush: (call) => files.flush(handleOf(call)),
    fsync: (call) => files.fsync(handleOf(call)),
    release: (call) => void files.release(handleOf(call)),

    mknod: (_, path, mode: number, device: number) => adapter.mknod(path, mode, device, undefined),
    mkdir: (_, path, mode: number) => adapter.mkdir(path, mode, undefined),
    symlink: (call, target, path: string) => adapter.symlink(target, nameOf(call, Call.dest, path), undefined),
    link: (call, existing, path: string) => adapter.link(existing, nameOf(call, Call.dest, path)),
    rename: (call, from, to: string) => adapter.rename(from, nameOf(call, Call.dest, to), 0),
    unlink: (_, path) => adapter.unlink(path),
    rmdir: (_, path) => adapter.rmdir(path),

    chmod: (_, path, mode: number) => adapter.chmod(path, mode),
    chown: (_, path, uid: number, gid: number) => adapter.chown(path, uid, gid),
    truncate: (call, path) => adapter.truncate(path, numberOf(call, Call.offset)),
    ftruncate: (call) => adapter.ftruncate(handleOf(call), numberOf(call, Call.offset)),
    // See `rewire`.
    releasedir: (call, path) => adapter.utimens(path, ...memory.timesOf(call)),

    async getxattr(call, path, name: string, room: Buffer) {
      const value = await xattrs.get(path, nameOf(call, Call.xattrName, name), 0, room.length)
      return typeof value === 'string' ? value : fill(room, value)
    },
    async listxattr(_, path, room: Buffer) {
      const list = Buffer.from((await xattrs.list(path, isRoot)).map((name) => `${name}\0`).join(''), 'latin1')
      return room.length > 0 && list.length > room.length ? 'ERANGE' : fill(room, list)
    },
    setxattr: (call, path, name: string, value: Buffer, _: number, flags: number) =>
      xattrs.set(path, nameOf(call, Call.xattrName, name), value, 0, flags),
    removexattr: (call, path, name: string) => xattrs.remove(path, nameOf(call, Call.xattrName, name)),
  }
}

async function mount(addon: Addon, request: MountRequest): Promise<Mounted> {
  const { directory } = request
  const options = `-o${[...request.options, 'big_writes', 'use_ino'].join(',')}`
  if ([directory, options].some((text) => Buffer.byteLength(text) > MAX_ARGUMENT_BYTES)) {
    throw new CidfsError('ENAMETOOLONG', 'the path of the directory or of the repo is too long for fuse-native')
  }
  const answerer = new Answerer(request)
  const thread = Buffer.alloc(addon.sizeof_fuse_thread_t)
  // The handlers fill in their results themselves, so all calls can end as the plainest one does.
  const plainSignal = addon.fuse_native_signal_access as Signal
  const setxattrSignal = addon.fuse_native_signal_setxattr as Signal
  const callbacks: unknown[] = Array.from({ length: OPERATION_COUNT }, () => () => {})
  const implemented = new Uint32Array(OPERATION_COUNT)
  const register = (operation: string, callback: (call: Buffer, op: number, ...args: never[]) => void): void => {
    callbacks[addon[`op_${operation}`] as number] = callback
    implemented[addon[`op_${operation}`] as number] = 1
  }
  for (const [operation, handle] of Object.entries(handlersOf(request.adapter))) {
    const label = operation === 'releasedir' ? 'utimens' : operation
    register(operation, async (call, _, path: string, ...rest) => {
      const result = await answerer.answer(label, () => handle(call, nameOf(call, Call.path, path), ...rest))
      const lent = (rest as unknown[]).find(Buffer.isBuffer)
      if (lent === undefined) plainSignal(call, result)
      else setxattrSignal(call, result, lent.buffer)
    })
  }

  let onInit!: () => void
  const nextInit = (): Promise<void> =>
    new Promise((resolve) => {
      onInit = resolve
    })
  const started = nextInit()
  register('init', (call) => {
    plainSignal(call, 0)
    onInit()
  })
  // The addon keeps the context and each call's record from collection, for as long as its threads may use them.
  let isRecordKnown = true
  const allocate = (bytes: number): Buffer => {
    isRecordKnown &&= bytes === Call.bytes
    if (!isRecordKnown) answerer.close()
    return Buffer.alloc(bytes)
  }
  try {
    addon.fuse_native_mount(directory, options, thread, { thread }, allocate, callbacks, implemented)
  } catch (cause) {
    throw new CidfsError('EPERM', `libfuse could not mount ${directory}; \`cidfs doctor\` gives the cure`, { cause })
  }
  const isRewired = memory.rewire(thread, directory, CACHE_MS / 1000)
  if (!isRewired) answerer.close()
  await started

  let isRunning = true
  const stop = (): void => {
    answerer.close()
    if (isRunning) addon.fuse_native_unmount(directory, thread)
    isRunning = false
  }
  const ended = nextInit().then(stop)
  // The addon crashes the process if one of its threads calls in while Node is shutting down.
  const close = async (): Promise<void> => {
    answerer.close()
    await Promise.race([ended, sleep(END_PATIENCE_MS, undefined, { ref: false })])
    if (!isRunning) return
    if (isRewired) memory.abandon(thread)
    await sleep(DRAIN_MS)
    onInit()
    await ended
  }
  if (!isRewired || !isRecordKnown) {
    await unmountDirectory(directory, { detach: true }).finally(close)
    throw new CidfsError('ENOTSUP', 'cidfs does not know this build of fuse-native or libfuse; use --driver kernel')
  }
  return { ended, close, requests: () => answerer.requests() }
}

export function load(): Library {
  const main = pinnedPackage('fuse-native')
  // The addon alone: the package's own class adds time-outs, and unmounts through a shell.
  const addon = createRequire(main)('node-gyp-build')(dirname(main)) as Addon
  return { name: 'fuse-native', mount: (request) => mount(addon, request) }
}
