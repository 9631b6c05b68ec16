// The few Linux calls that Node lacks, or that it answers with an exception where an errno is routine.
import { getSystemErrorName } from 'node:util'
import koffi from 'koffi'

const libc = koffi.load(null)

const IoVector = koffi.struct({ base: 'void *', length: 'size_t' })
const MessageHeader = koffi.struct({
  name: 'void *',
  nameLength: 'uint32_t',
  vectors: koffi.pointer(IoVector),
  vectorCount: 'size_t',
  control: 'void *',
  controlLength: 'size_t',
  flags: 'int',
})

export const read: (fd: number, buffer: Buffer, length: number) => number = libc.func(
  'intptr_t read(int fd, void *buffer, size_t length)',
)
export const write: (fd: number, buffer: Buffer, length: number) => number = libc.func(
  'intptr_t write(int fd, const void *buffer, size_t length)',
)
export const mount: (source: string, target: string, type: string, flags: number, data: string) => number = libc.func(
  'int mount(const char *source, const char *target, const char *type, unsigned long flags, const char *data)',
)
const fcntl = libc.func('int fcntl(int fd, int command, ...)')
const socketpair = libc.func('int socketpair(int domain, int type, int protocol, void *fds)')
const recvmsg = libc.func('recvmsg', 'intptr_t', ['int', koffi.pointer(MessageHeader), 'int'])

export const MountFlag = { readOnly: 1, noSuid: 2, noDev: 4, noExec: 8, noAtime: 1024 } as const

const F_SETFL = 4
const O_NONBLOCK = 0o4000
const AF_UNIX = 1
const SOCK_STREAM = 1
const SOCK_CLOEXEC = 0o2000000
const MSG_DONTWAIT = 0x40
const MSG_CMSG_CLOEXEC = 0x40000000
/** `struct cmsghdr`: a size_t length, then an int level and an int type. The descriptor follows. */
const CONTROL_DATA_AT = koffi.sizeof('size_t') + 8

export const lastErrno = (): number => koffi.errno()
export const lastErrnoName = (): string => getSystemErrorName(-koffi.errno())

export function setNonBlocking(fd: number): void {
  fcntl(fd, F_SETFL, 'int', O_NONBLOCK)
}

export function socketPair(): [number, number] {
  const fds = new Int32Array(2)
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, fds) < 0) throw new Error(`socketpair: ${lastErrnoName()}`)
  return [fds[0] as number, fds[1] as number]
}

/** The descriptor that is waiting on a Unix socket, if there is one. */
export function receiveDescriptor(socket: number): number | undefined {
  const control = Buffer.alloc(CONTROL_DATA_AT + 8)
  const vectors = { base: Buffer.alloc(1), length: 1 }
  const header = {
    name: null,
    nameLength: 0,
    vectors,
    vectorCount: 1,
    control,
    controlLength: control.length,
    flags: 0,
  }
  const received: number = recvmsg(socket, header, MSG_DONTWAIT | MSG_CMSG_CLOEXEC)
  return received > 0 && control.readUInt32LE(0) > 0 ? control.readInt32LE(CONTROL_DATA_AT) : undefined
}

export interface Watch {
  close(): void
}

/** Has the event loop call back while a descriptor is readable or has failed. */
export const watchDescriptor = (fd: number, onReady: () => void): Watch =>
  koffi.node.poll(fd, { readable: true }, onReady)
