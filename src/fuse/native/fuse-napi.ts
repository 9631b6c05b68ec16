// Binds the adapter to fuse-napi, on macOS and wherever else fuse-native has no binary.
import { isUtf8 } from 'node:buffer'
import { createRequire } from 'node:module'
import { constants } from 'node:os'
import koffi from 'koffi'
import type { Owner } from '../../attribs/attributes.js'
import { CidfsError, messageOf } from '../../errors.js'
import { type Name, nameFromText, nameToBytes, nameToText, quoteName } from '../../unixfs/name.js'
import type { Mounted } from '../driver.js'
import { CACHE_MS } from './adapter.js'
import { Answerer, type Outcome } from './answer.js'
import { type DirectoryRow, type Library, type MountRequest, pinnedPackage, type Timespec } from './library.js'

/** Each call in progress takes a thread, so this many can wait for the network before the rest wait too. */
const THREADS = 64
const MOUNT_TIMEOUT_MS = 60_000
/**
 * What libfuse 3 promises the kernel by default and the adapter does not do: truncating in `open`, clearing setuid,
 * and attributes in listings. Nor should the kernel drop a file's pages after each of its own writes.
 */
const Capability = { atomicTruncate: 1 << 3, autoInvalidate: 1 << 12, readdirPlus: 3 << 13, killPrivileges: 1 << 20 }
const DECLINED = Object.values(Capability).reduce((all, bits) => all | bits)

/** The offset of libfuse's `struct fuse_config *` in the record of a call, and offsets in that, on any 64-bit machine. */
const CALL_CONFIG_AT = 72
const Config = { entryTimeout: 24, interruptSignal: 52, useIno: 64 } as const

type Int64 = number | bigint
type Callback = (result: number, ...values: unknown[]) => void

interface Fuse {
  mount(done: (error?: Error | null) => void): void
  unmount(done: (error?: Error | null) => void): void
  /** Of the call in progress. */
  context(): (Owner & { readonly fileInfo: { readonly flags: number } | null }) | null
  _op_getxattr(signal: Callback, path: string, name: string, room: Buffer, position: number): void
  /** What the addon calls, by the number of the operation, with the record of the call first. */
  readonly _handlers: [init: (call: Buffer, ...args: unknown[]) => void, ...unknown[]]
}
type FuseClass = new (directory: string, operations: object, options: object) => Fuse

/** An array holds the values for the callback. */
type Reply = Outcome | unknown[]
type Handler = (...args: never[]) => Reply | Promise<Reply> | Promise<void>

/** The library turns each byte that is not UTF-8 into U+FFFD, so a name with that in it could be any of many. */
function bytesOf(text: string): Name {
  if (text.includes('\ufffd')) throw new CidfsError('EILSEQ', `${JSON.stringify(text)} is not UTF-8`)
  return nameFromText(text)
}

const isExact = (name: Name): boolean => isUtf8(nameToBytes(name)) && !nameToText(name).includes('\ufffd')

function handlersOf({ adapter, log }: MountRequest, fuse: () => Fuse, room: () => number): Record<string, Handler> {
  const { files, xattrs } = adapter
  const caller = (): Owner | undefined => fuse().context() ?? undefined
  const isListable = ({ name }: DirectoryRow): boolean => {
    if (!isExact(name)) log.warn(`${quoteName(name)} is not listed: fuse-napi takes only names in UTF-8`)
    return isExact(name)
  }
  return {
    async getattr(path: string) {
      const stat = await adapter.getattr(bytesOf(path))
      return typeof stat === 'string' ? stat : [stat]
    },
    async fgetattr(path: string, handle: Int64) {
      // A directory has no handle.
      const stat = handle ? adapter.fgetattr(bytesOf(path), Number(handle)) : await adapter.getattr(bytesOf(path))
      return typeof stat === 'string' ? stat : [stat]
    },
    statfs: async () => [await adapter.statfs()],
    async readlink(path: string) {
      const target = await adapter.readlink(bytesOf(path))
      return isUtf8(nameToBytes(target)) ? [nameToText(target)] : 'EILSEQ'
    },
    async readdirPaged(path: string, _: Int64, offset: Int64) {
      for (let after = Number(offset); ; ) {
        const page = await adapter.readdir(bytesOf(path), after)
        const rows = page.filter(isListable)
        const stats = rows.map(({ ino, mode }) => ({ ino, mode }))
        if (rows.length > 0 || page.length === 0)
          return [rows.map(({ name }) => nameToText(name)), stats, rows.map(({ position }) => position)]
        after = (page.at(-1) as DirectoryRow).position
      }
    },
    fsyncdir: (path: string) => adapter.fsyncdir(bytesOf(path)),

    async open(path: string, flags: number) {
      const { handle, keepCache, isDirect } = await adapter.open(bytesOf(path), flags)
      return [{ fd: handle, keepCache, directIO: isDirect }]
    },
    createWithFlags: async (path: string, mode: number, flags: number) => [
      (await adapter.create(bytesOf(path), mode, flags, caller())).handle,
    ],
    read: (_: string, handle: Int64, into: Buffer, length: number, offset: Int64) =>
      files.read(Number(handle), into.subarray(0, length), Number(offset)),
    write(_: string, handle: Int64, data: Buffer, length: number, offset: Int64) {
      const flags = fuse().context()?.fileInfo?.flags ?? 0
      return files.write(Number(handle), data.subarray(0, length), Number(offset), flags, adapter.isRoot(caller()))
    },
    flush: (_: string, handle: Int64) => files.flush(Number(handle)),
    fsync: (_: string, __: boolean, handle: Int64) => files.fsync(Number(handle)),
    release: (_: string, handle: Int64) => void files.release(Number(handle)),

    mknod: (path: string, mode: number, device: Int64) =>
      adapter.mknod(bytesOf(path), mode, Number(BigInt.asUintN(32, BigInt(device))), caller()),
    mkdir: (path: string, mode: number) => adapter.mkdir(bytesOf(path), mode, caller()),
    symlink: (target: string, path: string) => adapter.symlink(bytesOf(target), bytesOf(path), caller()),
    link: (existing: string, path: string) => adapter.link(bytesOf(existing), bytesOf(path)),
    renameWithFlags: (from: string, to: string, flags: number) => adapter.rename(bytesOf(from), bytesOf(to), flags),
    unlink: (path: string) => adapter.unlink(bytesOf(path)),
    rmdir: (path: string) => adapter.rmdir(bytesOf(path)),

    chmod: (path: string, mode: number) => adapter.chmod(bytesOf(path), mode),
    chown: (path: string, uid: number, gid: number) => adapter.chown(bytesOf(path), uid, gid),
    utimensWithTimespec: (path: string, atime: Timespec, mtime: Timespec) =>
      adapter.utimens(bytesOf(path), atime, mtime),
    truncate: (path: string, size: Int64) => adapter.truncate(bytesOf(path), Number(size)),
    ftruncate: (_: string, handle: Int64, size: Int64) => adapter.ftruncate(Number(handle), Number(size)),

    async getxattr(path: string, name: string, position: number) {
      const value = await xattrs.get(bytesOf(path), bytesOf(name), position, room())
      return typeof value === 'string' ? value : [value]
    },
    listxattr: async (path: string) => [
      (await xattrs.list(bytesOf(path), adapter.isRoot(caller()))).filter(isExact).map(nameToText),
    ],
    setxattr: (path: string, name: string, value: Buffer, position: number, flags: number) =>
      xattrs.set(bytesOf(path), bytesOf(name), value, position, flags),
    removexattr: (path: string, name: string) => xattrs.remove(bytesOf(path), bytesOf(name)),
  }
}

/** libfuse 3 has no option for `use_ino`, only a field. It is set only if the fields before it are as expected. */
function useInodeNumbers(initCall: Buffer): boolean {
  const config = initCall.readBigUInt64LE(CALL_CONFIG_AT)
  const isKnown =
    config !== 0n &&
    koffi.decode(config, Config.entryTimeout, 'double') === CACHE_MS / 1000 &&
    koffi.decode(config, Config.interruptSignal, 'int') === constants.signals.SIGUSR1
  if (isKnown) koffi.encode(config, Config.useIno, 'int', 1)
  return isKnown
}

async function mount(Base: FuseClass, request: MountRequest): Promise<Mounted> {
  const answerer = new Answerer(request)
  let end!: () => void
  const ended = new Promise<void>((resolve) => {
    end = resolve
  })
  let xattrRoom = 0
  class Mount extends Base {
    /** The constructor takes only some of libfuse's options. */
    _fuseOptions(): string {
      return `-o${request.options.join(',')}`
    }

    /** The library does not pass on the size of the caller's buffer, which a read of a resource fork depends on. */
    override _op_getxattr(signal: Callback, path: string, name: string, room: Buffer, position: number): void {
      xattrRoom = room.length
      super._op_getxattr(signal, path, name, room, position)
    }
  }

  const operations: Record<string, unknown> = {
    initWithConfig: ({ want }: { want: number }, done: Callback) => done(0, { want: (want & ~DECLINED) >>> 0 }),
  }
  const handlers = handlersOf(
    request,
    () => fuse,
    () => xattrRoom,
  )
  for (const [operation, handle] of Object.entries(handlers)) {
    operations[operation] = async (...args: never[]): Promise<void> => {
      const done = args.pop() as unknown as Callback
      let values: unknown[] = []
      const result = await answerer.answer(operation, async () => {
        const reply = (await handle(...args)) ?? undefined
        if (!Array.isArray(reply)) return reply
        values = reply
        return undefined
      })
      done(result, ...values)
    }
  }
  const onError = (error: unknown, operation: string): void => {
    if (operation === 'lifecycle') end()
    else if (operation === 'unmount' || operation === 'cleanup') request.log.debug(`${operation}: ${messageOf(error)}`)
    else request.log.warn(`${operation}: ${messageOf(error)}`)
  }
  // The time-out of `init` is that of mounting. Its timer also keeps the process alive meanwhile.
  const timeout = { default: false, init: MOUNT_TIMEOUT_MS }
  const fuse: Fuse = new Mount(request.directory, operations, { timeout, maxConcurrency: THREADS, onError })
  const [init] = fuse._handlers
  fuse._handlers[0] = (call, ...args) => {
    if (!useInodeNumbers(call)) request.log.warn('with this libfuse, hard links show different inode numbers')
    init(call, ...args)
  }
  const failure = await new Promise<Error | null | undefined>((resolve) => fuse.mount(resolve))
  if (failure) {
    const reason = `${messageOf(failure).replace(/\.$/, '')}; \`cidfs doctor\` gives the cure`
    throw new CidfsError('EPERM', `cannot mount ${request.directory}: ${reason}`, { cause: failure })
  }
  void ended.then(() => answerer.close())
  return {
    ended,
    requests: () => answerer.requests(),
    async close() {
      answerer.close()
      await new Promise((resolve) => fuse.unmount(resolve))
      end()
    },
  }
}

export function load(): Library {
  const Base = createRequire(import.meta.url)(pinnedPackage('fuse-napi')) as FuseClass
  return { name: 'fuse-napi', mount: (request) => mount(Base, request) }
}
