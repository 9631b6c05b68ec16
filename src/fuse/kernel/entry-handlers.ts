// Requests that find, list, make and remove names.
import { setTimeout as sleep } from 'node:timers/promises'
import { Mode, type Owner, TYPE_BITS, typeOfMode } from '../../attribs/attributes.js'
import type { RenameMode } from '../../mfs/entries.js'
import type { Name } from '../../unixfs/name.js'
import { MAX_TARGET_BYTES } from '../../unixfs/name.js'
import type { DirectoryEntry, NewEntry } from '../../vfs/arguments.js'
import type { Vfs } from '../../vfs/vfs.js'
import type { Handlers } from './handler.js'
import {
  DIRENT_ALIGNMENT,
  DIRENT_TYPE_SHIFT,
  Dirent,
  decodeDevice,
  EntryOut,
  IoIn,
  LinkIn,
  MkdirIn,
  MknodIn,
  Rename2In,
  RenameFlag,
  RenameIn,
} from './protocol.js'
import { entryReply, Reply, textReply } from './reply.js'
import type { Request } from './request.js'

/** The notice may be behind one that waits for a slow read. */
const UNCACHE_PATIENCE_MS = 1000

const RENAME_MODES = new Map<number, RenameMode>([
  [0, 'replace'],
  [RenameFlag.noReplace, 'noReplace'],
  [RenameFlag.exchange, 'exchange'],
])

export const newEntry = ({ uid, gid }: Request, type: NewEntry['type'], mode: number, umask: number): NewEntry => ({
  type,
  mode: mode & Mode.all,
  umask,
  uid,
  gid,
})

function rename(request: Request, vfs: Vfs, namesAt: number, mode: RenameMode, whiteout?: Owner): Promise<void> {
  const name = request.name(namesAt)
  const newName = request.name(namesAt + name.length + 1)
  return vfs.rename(request.nodeId, name, request.u64(RenameIn.newParent), newName, mode, whiteout)
}

const direntBytes = (name: Name): number =>
  EntryOut.bytes + Math.ceil((Dirent.bytes + name.length) / DIRENT_ALIGNMENT) * DIRENT_ALIGNMENT

export const entryHandlers: Handlers = {
  async lookup(request, { vfs, handles }) {
    const parent = request.nodeId
    const name = request.name(0)
    // Only a file handle makes the kernel ask for these.
    if (name === '.' || name === '..') {
      const entry = await (name === '.' ? handles.find(parent) : handles.parentOf(parent))
      return entry === undefined ? 'ENOENT' : entryReply(entry)
    }
    return entryReply(await vfs.lookup(parent, name), vfs.validMs(parent, name))
  },

  readlink(request, { vfs }) {
    const target = vfs.readlink(request.nodeId)
    return target.length > MAX_TARGET_BYTES ? 'ENAMETOOLONG' : textReply(target)
  },

  async symlink(request, { vfs }) {
    const name = request.name(0)
    const spec = { ...newEntry(request, 'symlink', Mode.permissions, 0), target: request.name(name.length + 1) }
    return entryReply(await vfs.create(request.nodeId, name, spec))
  },

  async mknod(request, { vfs }) {
    const mode = request.u32(MknodIn.mode)
    const spec = newEntry(request, typeOfMode(mode), mode, request.u32(MknodIn.umask))
    const whole = spec.type === 'file' ? spec : { ...spec, ...decodeDevice(request.u32(MknodIn.rdev)) }
    return entryReply(await vfs.create(request.nodeId, request.name(MknodIn.bytes), whole))
  },

  async mkdir(request, { vfs }) {
    const spec = newEntry(request, 'directory', request.u32(MkdirIn.mode), request.u32(MkdirIn.umask))
    return entryReply(await vfs.create(request.nodeId, request.name(MkdirIn.bytes), spec))
  },

  async link(request, { vfs }) {
    return entryReply(await vfs.link(request.u64(LinkIn.nodeId), request.nodeId, request.name(LinkIn.bytes)))
  },

  unlink: (request, { vfs }) => vfs.unlink(request.nodeId, request.name(0)),

  rmdir: (request, { vfs }) => vfs.rmdir(request.nodeId, request.name(0)),

  rename: (request, { vfs }) => rename(request, vfs, RenameIn.bytes, 'replace'),

  rename2(request, { vfs }) {
    const flags = request.u32(Rename2In.flags)
    const mode = RENAME_MODES.get(flags & ~RenameFlag.whiteout)
    const whiteout = flags & RenameFlag.whiteout ? { uid: request.uid, gid: request.gid } : undefined
    return mode === undefined ? 'EINVAL' : rename(request, vfs, Rename2In.bytes, mode, whiteout)
  },

  // A listing needs no handle: its offsets are positions that stay valid whatever changes. The kernel asks no more,
  // and caches every listing.
  opendir: () => 'ENOSYS',

  async readdirplus(request, { vfs, notices }) {
    const id = request.nodeId
    const after = request.u64(IoIn.offset)
    let room = request.u32(IoIn.size)
    const fits = (name: Name): boolean => {
      room -= direntBytes(name)
      return room >= 0
    }
    const dots: DirectoryEntry[] = [
      { name: '.', position: 1, ino: vfs.getattr(id).ino, entry: undefined },
      { name: '..', position: 2, ino: vfs.parentIno(id), entry: undefined },
    ].filter(({ name, position }) => position > after && fits(name))
    const entries = [...dots, ...(await vfs.readdir(id, after, fits))]
    // The kernel trusts its copy of a listing once it has seen the end, unless a page of it is gone by then.
    if (entries.length === 0 && !vfs.canCacheListing(id)) {
      await Promise.race([notices.dropInode(id), sleep(UNCACHE_PATIENCE_MS, undefined, { ref: false })])
    }

    const reply = new Reply(entries.reduce((sum, { name }) => sum + direntBytes(name), 0))
    let at = 0
    for (const [index, { name, position, ino, entry }] of entries.entries()) {
      if (entry !== undefined) reply.entry(at, entry, vfs.validMs(id, name))
      const type = index < dots.length ? 'directory' : entry?.stat.attributes.type
      const dirent = at + EntryOut.bytes
      reply.u64(dirent + Dirent.ino, ino).u64(dirent + Dirent.offset, position)
      reply.u32(dirent + Dirent.nameLength, name.length).text(dirent + Dirent.bytes, name)
      reply.u32(dirent + Dirent.type, type === undefined ? 0 : TYPE_BITS[type] >> DIRENT_TYPE_SHIFT)
      at += direntBytes(name)
    }
    return reply
  },
}
