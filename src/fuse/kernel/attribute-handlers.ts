// Requests for attributes, extended attributes and the filesystem's own figures.
import { ACCESS_ACL } from '../../attribs/acl.js'
import { Mode } from '../../attribs/attributes.js'
import { CAPABILITY_XATTR } from '../../attribs/xattrs.js'
import { now } from '../../mfs/node.js'
import type { Time } from '../../unixfs/attrs.js'
import { MAX_NAME_BYTES } from '../../unixfs/name.js'
import type { Vfs } from '../../vfs/vfs.js'
import { forfeitOf, isOutsider } from './callers.js'
import type { Handlers, Outcome } from './handler.js'
import {
  GetxattrIn,
  InitFlag,
  SETXATTR_KILL_SETGID,
  SetattrFlag,
  SetattrIn,
  SetxattrIn,
  StatfsOut,
  XattrFlag,
} from './protocol.js'
import { attrReply, Reply, sizeReply, statxReply, textReply } from './reply.js'
import type { Request } from './request.js'

/** A caller with no buffer asks for the size. */
const sizedReply = (value: string, room: number): Outcome =>
  room === 0 ? sizeReply(value.length) : value.length > room ? 'ERANGE' : textReply(value)

/**
 * chown(-1, -1) clears setuid, and arrives as a SETATTR that sets nothing. So does the notice before a write to a
 * privileged file, which may come from someone who cannot chown, or from root on account of capabilities alone.
 */
function isEmptyChown({ nodeId, uid }: Request, vfs: Vfs): boolean {
  const { attributes } = vfs.getattr(nodeId)
  return uid === 0 ? !attributes.xattrs?.has(CAPABILITY_XATTR) : uid === attributes.uid
}

export const attributeHandlers: Handlers = {
  getattr: (request, { vfs }) => attrReply(vfs.getattr(request.nodeId)),

  statx: (request, { vfs }) => statxReply(vfs.getattr(request.nodeId)),

  async setattr(request, { vfs, pages, flags: agreed }) {
    const id = request.nodeId
    // The server's clock sets ctime, whatever a kernel with a writeback cache says.
    const valid = request.u32(SetattrIn.valid) & ~SetattrFlag.ctime
    const dropSetIds =
      (valid & SetattrFlag.killSetIds) !== 0 ||
      (valid === 0 && isEmptyChown(request, vfs)) ||
      // Before Linux 5.11 there is no flag, and the kernel clears only the bits that the schema shows it.
      (!(agreed & InitFlag.killPrivV2) && (valid & SetattrFlag.size) !== 0 && request.uid !== 0)
    const field = (flag: number, at: number): number | undefined => (valid & flag ? request.u32(at) : undefined)
    const time = (flag: number, nowFlag: number, at: number, nsecAt: number): Time | undefined =>
      valid & nowFlag ? now() : valid & flag ? request.time(at, nsecAt) : undefined
    const mtime = time(SetattrFlag.mtime, SetattrFlag.mtimeNow, SetattrIn.mtime, SetattrIn.mtimeNsec)
    const stat = await vfs.setattr(id, {
      mode: valid & SetattrFlag.mode ? request.u32(SetattrIn.mode) & Mode.all : undefined,
      uid: field(SetattrFlag.uid, SetattrIn.uid),
      gid: field(SetattrFlag.gid, SetattrIn.gid),
      size: valid & SetattrFlag.size ? request.u64(SetattrIn.size) : undefined,
      atime: time(SetattrFlag.atime, SetattrFlag.atimeNow, SetattrIn.atime, SetattrIn.atimeNsec),
      mtime: pages.noteMtime(id, mtime) || valid & SetattrFlag.size ? mtime : undefined,
      ...forfeitOf(request, vfs, id, dropSetIds),
    })
    return attrReply(stat)
  },

  getxattr(request, { vfs }) {
    const name = request.name(GetxattrIn.bytes)
    const room = request.u32(GetxattrIn.size)
    if (!vfs.supportsXattr(request.nodeId, name)) return 'ENOTSUP'
    // The kernel asks this of every file that is written, so the usual answer takes no turn.
    if (name === CAPABILITY_XATTR && !vfs.listxattr(request.nodeId).includes(name)) return 'ENODATA'
    return vfs
      .getxattr(request.nodeId, name)
      .then<Outcome, never>((value) => (value === undefined ? 'ENODATA' : sizedReply(value, room)))
  },

  listxattr(request, { vfs }) {
    // As on a local disk, only root sees that there are trusted attributes.
    const names = vfs.listxattr(request.nodeId).filter((name) => request.uid === 0 || !name.startsWith('trusted.'))
    return sizedReply(names.map((name) => `${name}\0`).join(''), request.u32(GetxattrIn.size))
  },

  setxattr(request, { vfs, flags: agreed }) {
    const isExtended = (agreed & InitFlag.setxattrExt) !== 0
    const nameAt = isExtended ? SetxattrIn.bytes : SetxattrIn.shortBytes
    const name = request.name(nameAt)
    const value = request.bytes(nameAt + name.length + 1, request.u32(SetxattrIn.size)).toString('latin1')
    const flags = request.u32(SetxattrIn.flags)
    return vfs.setxattr(request.nodeId, name, value, {
      mustBe: flags & XattrFlag.create ? 'absent' : flags & XattrFlag.replace ? 'present' : undefined,
      // Before Linux 5.13 the kernel does not say.
      dropSetgid: isExtended
        ? (request.u32(SetxattrIn.extFlags) & SETXATTR_KILL_SETGID) !== 0
        : name === ACCESS_ACL && isOutsider(request, vfs.getattr(request.nodeId).attributes.gid),
    })
  },

  removexattr: (request, { vfs }) => vfs.removexattr(request.nodeId, request.name(0)),

  async statfs(_, { vfs }) {
    const { unit, blocks, free, available } = await vfs.statfs()
    // There is no table of inodes: a file needs only space.
    return new Reply(StatfsOut.bytes)
      .u64(StatfsOut.blocks, blocks)
      .u64(StatfsOut.free, free)
      .u64(StatfsOut.available, available)
      .u64(StatfsOut.files, blocks)
      .u64(StatfsOut.freeFiles, available)
      .u32(StatfsOut.blockSize, unit)
      .u32(StatfsOut.fragmentSize, unit)
      .u32(StatfsOut.nameLength, MAX_NAME_BYTES)
  },
}
