// Requests on open files.
import { constants } from 'node:fs'
import type { OpenFile } from '../../vfs/open-file.js'
import { newEntry } from './entry-handlers.js'
import type { Context, Handlers } from './handler.js'
import {
  CopyIn,
  CreateIn,
  EntryOut,
  FallocateFlag,
  FallocateIn,
  IoIn,
  OPEN_KILL_SET_IDS,
  OpenIn,
  OpenOut,
  OpenReplyFlag,
  WriteFlag,
} from './protocol.js'
import { Reply, sizeReply } from './reply.js'

const WRITE_ACCESS = constants.O_WRONLY | constants.O_RDWR

/**
 * All changes pass through the kernel's cache, so it stays valid from one open to the next. FLUSH would make `close`
 * wait for a round trip that has nothing to tell: a full disk is reported by `write`, and a failed commit by `fsync`.
 */
function opened(reply: Reply, at: number, handle: number, isDirect = false): Reply {
  const flags = OpenReplyFlag.noFlush | (isDirect ? OpenReplyFlag.directIo : OpenReplyFlag.keepCache)
  return reply.u64(at + OpenOut.handle, handle).u32(at + OpenOut.flags, flags)
}

/** After these requests the kernel keeps the mode that it has cached, and would go on honouring a setuid bit. */
function dropPrivileges(file: OpenFile, id: number, setIds: boolean, { notices }: Context): Promise<void> | undefined {
  return file.dropPrivileges(setIds)?.then(() => notices.expireAttributes(id))
}

export const fileHandlers: Handlers = {
  async open(request, { vfs, notices }) {
    const id = request.nodeId
    const flags = request.u32(OpenIn.flags)
    if (flags & constants.O_TRUNC) {
      const dropSetIds = (request.u32(OpenIn.openFlags) & OPEN_KILL_SET_IDS) !== 0
      const { mode } = vfs.getattr(id).attributes
      if ((await vfs.setattr(id, { size: 0, dropSetIds })).attributes.mode !== mode) notices.expireAttributes(id)
    }
    const forWriting = (flags & WRITE_ACCESS) !== 0
    const handle = vfs.open(id, forWriting)
    const file = vfs.file(handle)
    // This saves the round trip of the first read.
    const bytes = file.isFirst && !forWriting ? file.node.readAllNow() : undefined
    if (bytes !== undefined) notices.store(id, bytes)
    return opened(new Reply(OpenOut.bytes), 0, handle, bytes === undefined && (await file.needsDirectReads()))
  },

  async create(request, { vfs }) {
    const spec = newEntry(request, 'file', request.u32(CreateIn.mode), request.u32(CreateIn.umask))
    const forWriting = (request.u32(CreateIn.flags) & WRITE_ACCESS) !== 0
    const entry = await vfs.create(request.nodeId, request.name(CreateIn.bytes), spec)
    const reply = new Reply(EntryOut.bytes + OpenOut.bytes).entry(0, entry)
    return opened(reply, EntryOut.bytes, vfs.open(entry.id, forWriting))
  },

  read: (request, { vfs }) => vfs.file(request.u64(IoIn.handle)).read(request.u64(IoIn.offset), request.u32(IoIn.size)),

  async write(request, context) {
    const id = request.nodeId
    const file = context.vfs.file(request.u64(IoIn.handle))
    const offset = request.u64(IoIn.offset)
    const setIds = (request.u32(IoIn.flags) & WriteFlag.killSetIds) !== 0
    let data = request.bytes(IoIn.bytes, request.u32(IoIn.size))
    const dropping = dropPrivileges(file, id, setIds, context)
    if (dropping) {
      data = Buffer.from(data)
      await dropping
    }
    await file.write(offset, data)
    return sizeReply(data.length)
  },

  async fallocate(request, context) {
    const file = context.vfs.file(request.u64(FallocateIn.handle))
    const from = request.u64(FallocateIn.offset)
    const to = from + request.u64(FallocateIn.length)
    const mode = request.u32(FallocateIn.mode)
    const zeroing = FallocateFlag.punchHole | FallocateFlag.zeroRange
    if (mode & ~(zeroing | FallocateFlag.keepSize)) return 'ENOTSUP'
    await dropPrivileges(file, request.nodeId, request.uid !== 0, context)
    await file.node.allocate(from, to, { zero: (mode & zeroing) !== 0, grow: !(mode & FallocateFlag.keepSize) })
    return undefined
  },

  // On ENOTSUP the kernel copies the bytes itself.
  async copyFileRange(request, context) {
    const source = context.vfs.file(request.u64(CopyIn.fromHandle))
    const target = context.vfs.file(request.u64(CopyIn.toHandle))
    const range = [request.u64(CopyIn.fromOffset), request.u64(CopyIn.toOffset), request.u64(CopyIn.length)] as const
    await dropPrivileges(target, request.u64(CopyIn.toNodeId), request.uid !== 0, context)
    return sizeReply(await target.copyFrom(source, ...range))
  },

  // Nobody waits for the answer. After a failure the bytes stay in memory, for the commit to store or report.
  async release(request, { vfs }) {
    const handle = request.u64(IoIn.handle)
    await vfs
      .file(handle)
      .flush()
      .finally(() => vfs.release(handle))
  },

  fsync: (request, { vfs }) => vfs.fsync(request.nodeId),

  fsyncdir: (request, { vfs }) => vfs.fsync(request.nodeId),
}
