// Requests on the content of files. None needs a handle: the kernel's lookup count keeps a file alive.
import { constants } from 'node:fs'
import type { FileNode } from '../../mfs/file.js'
import type { Entry, NewEntry } from '../../vfs/arguments.js'
import { hasGapWithinPage } from '../../vfs/gaps.js'
import { takePrivileges } from '../../vfs/privileges.js'
import { seekData, seekHole } from '../../vfs/seek.js'
import { forfeitOf } from './callers.js'
import { newEntry } from './entry-handlers.js'
import type { Context, Handlers } from './handler.js'
import {
  CopyIn,
  CreateIn,
  EntryOut,
  FallocateFlag,
  FallocateIn,
  InitFlag,
  IoIn,
  LseekIn,
  LseekOut,
  OpenIn,
  OpenOut,
  OpenReplyFlag,
  Whence,
  WriteFlag,
} from './protocol.js'
import { Reply, sizeReply } from './reply.js'
import type { Request } from './request.js'

const WRITE_ACCESS = constants.O_WRONLY | constants.O_RDWR
/** One call copies at most this, which keeps the calls of a long copy on chunk boundaries. */
const MAX_COPY_BYTES = 2 ** 31

/**
 * All changes pass through the kernel's cache, so it stays valid from one open to the next. FLUSH would make `close`
 * wait for a round trip that has nothing to tell: a full disk is reported by `write`, and a failed commit by `fsync`.
 */
const opened = (reply: Reply, at: number, isDirect = false): Reply =>
  reply.u32(at + OpenOut.flags, OpenReplyFlag.noFlush | (isDirect ? OpenReplyFlag.directIo : OpenReplyFlag.keepCache))

const created = (entry: Entry): Reply =>
  opened(new Reply(EntryOut.bytes + OpenOut.bytes).entry(0, entry), EntryOut.bytes)

const newFile = (request: Request): NewEntry =>
  newEntry(request, 'file', request.u32(CreateIn.mode), request.u32(CreateIn.umask))

/** After these requests the kernel keeps the mode that it has cached, and would go on honouring a setuid bit. */
function dropPrivileges(request: Request, context: Context, id: number, setIds: boolean): Promise<void> | undefined {
  const { vfs, notices } = context
  const lost = forfeitOf(request, vfs, id, setIds)
  return takePrivileges(vfs.writableFile(id), lost)?.then(() => notices.expireAttributes(id))
}

function dropPrivilegesForWrite(request: Request, context: Context, node: FileNode): Promise<void> | undefined {
  const { vfs, flags: agreed, pages } = context
  const flags = request.u32(IoIn.flags)
  if (flags & WriteFlag.fromCache && pages.isWriteback) {
    // The kernel cleared what it could see when the program wrote, and what it sees now was set since then.
    return vfs.schema === 'maximal' ? undefined : takePrivileges(node, { dropSetIds: vfs.schema === 'minimal' })
  }
  const setIds = agreed & InitFlag.killPrivV2 ? (flags & WriteFlag.killSetIds) !== 0 : request.uid !== 0
  return dropPrivileges(request, context, request.nodeId, setIds)
}

export const fileHandlers: Handlers = {
  async open(request, { vfs, opens }) {
    const forWriting = (request.u32(OpenIn.flags) & WRITE_ACCESS) !== 0
    const node = forWriting ? vfs.writableFile(request.nodeId) : vfs.readableFile(request.nodeId)
    if (!opens.answers(node.tree.isReadOnly)) return 'ENOSYS'
    return opened(new Reply(OpenOut.bytes), 0, !forWriting && (await hasGapWithinPage(node)))
  },

  // The kernel falls back on MKNOD, and then has no handle to release.
  async create(request, { vfs, opens }) {
    if (!opens.isStrict) return 'ENOSYS'
    return created(await vfs.create(request.nodeId, request.name(CreateIn.bytes), newFile(request)))
  },

  tmpfile: async (request, { vfs }) => created(await vfs.createUnnamed(request.nodeId, newFile(request))),

  release: () => undefined,

  async read(request, { vfs, pages, atimes }) {
    const id = request.nodeId
    const offset = request.u64(IoIn.offset)
    const node = vfs.readableFile(id)
    pages.noteCached(node)
    if (offset === 0) atimes?.noteRead(node)
    const loan = node.tree.dag.lender.lend()
    return { parts: await vfs.read(id, offset, request.u32(IoIn.size), loan), loan }
  },

  async write(request, context) {
    const { vfs, notices, pages } = context
    const id = request.nodeId
    // The bytes are in the kernel's cache already, and it would go on showing them, though we refuse them.
    if (vfs.readableFile(id).tree.isReadOnly) void notices.dropInode(id)
    const node = vfs.writableFile(id)
    const offset = request.u64(IoIn.offset)
    let data = request.bytes(IoIn.bytes, request.u32(IoIn.size))
    const dropping = dropPrivilegesForWrite(request, context, node)
    if (dropping) {
      data = Buffer.from(data)
      await dropping
    }
    await pages.write(id, node, offset, data)
    return sizeReply(data.length)
  },

  async fallocate(request, context) {
    const node = context.vfs.writableFile(request.nodeId)
    const from = request.u64(FallocateIn.offset)
    const to = from + request.u64(FallocateIn.length)
    const mode = request.u32(FallocateIn.mode)
    const zeroing = FallocateFlag.punchHole | FallocateFlag.zeroRange
    if (mode & ~(zeroing | FallocateFlag.keepSize)) return 'ENOTSUP'
    await dropPrivileges(request, context, request.nodeId, request.uid !== 0)
    await node.allocate(from, to, { zero: (mode & zeroing) !== 0, grow: !(mode & FallocateFlag.keepSize) })
    return undefined
  },

  // On ENOTSUP the kernel copies the bytes itself.
  async copyFileRange(request, context) {
    const targetId = request.u64(CopyIn.toNodeId)
    const source = context.vfs.readableFile(request.nodeId)
    const target = context.vfs.writableFile(targetId)
    const [from, to] = [request.u64(CopyIn.fromOffset), request.u64(CopyIn.toOffset)]
    const length = Math.min(request.u64(CopyIn.length), MAX_COPY_BYTES)
    await dropPrivileges(request, context, targetId, request.uid !== 0)
    const copied = await target.share(to, source, from, length)
    return copied === undefined ? 'ENOTSUP' : sizeReply(copied)
  },

  async lseek(request, { vfs, notices, pages }) {
    const id = request.nodeId
    const node = vfs.readableFile(id)
    const offset = request.u64(LseekIn.offset)
    const whence = request.u32(LseekIn.whence)
    if (whence !== Whence.data && whence !== Whence.hole) return 'EINVAL'
    // The kernel asks without sending its dirty pages first, and one may fill a hole, or lie past the end.
    const mayBeWrong = async (): Promise<boolean> =>
      pages.isWriteback || (offset < node.size && (await node.seek(offset, 'hole')) < node.size)
    if (pages.mayBeDirty(node) && offset <= Number.MAX_SAFE_INTEGER && (await mayBeWrong())) {
      await notices.dropInode(id, offset)
    }
    const found = await (whence === Whence.data ? seekData : seekHole)(node, offset)
    return new Reply(LseekOut.bytes).u64(LseekOut.offset, found)
  },

  fsync(request, { vfs, notices, pages }) {
    // A writeback cache would show the old st_blocks until the file is closed.
    if (pages.isWriteback) notices.expireAttributes(request.nodeId)
    return vfs.fsync(request.nodeId)
  },

  fsyncdir: (request, { vfs }) => vfs.fsync(request.nodeId),
}
