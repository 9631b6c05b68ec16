// `node empty-filesystem.mjs DIR [--writeback | --remember]` mounts a filesystem that stores nothing: it keeps names and
// sizes in memory, drops what is written, and reads zeros. With --remember it keeps the bytes in memory too, for programs
// that read them back. It has cidfs's handshake, mount options and way of reading /dev/fuse, so its time is what the
// requests alone cost.
import { writeFileSync } from 'node:fs'
import { constants } from 'node:os'
import { TYPE_BITS } from '../../dist/attribs/attributes.js'
import { connect } from '../../dist/fuse/kernel/connect.js'
import { Device, MAX_WRITE_BYTES } from '../../dist/fuse/kernel/device.js'
import { agree } from '../../dist/fuse/kernel/init.js'
import { READ_AHEAD_KIB } from '../../dist/fuse/kernel/mount.js'
import {
  DIRENT_ALIGNMENT,
  DIRENT_TYPE_SHIFT,
  Dirent,
  EntryOut,
  IoIn,
  LinkIn,
  MkdirIn,
  MknodIn,
  Op,
  OutHeader,
  RenameIn,
  SetattrFlag,
  SetattrIn,
} from '../../dist/fuse/kernel/protocol.js'
import { attrReply, entryReply, Reply, sizeReply, textReply } from '../../dist/fuse/kernel/reply.js'
import { mountAt } from '../../dist/fuse/mount-table.js'

const [directory, flag] = process.argv.slice(2)
const ZEROS = Buffer.alloc(MAX_WRITE_BYTES)
const EPOCH = { secs: 0, nsecs: 0 }
const UNANSWERED = new Set([Op.forget, Op.batchForget, Op.interrupt])
const nodes = [undefined]

function add(type, mode = 0o755) {
  const attributes = { type, mode, uid: 0, gid: 0 }
  const stat = { attributes, ino: nodes.length, size: 0, blocks: 0, nlink: 1, atime: EPOCH, mtime: EPOCH, ctime: EPOCH }
  nodes.push({ id: stat.ino, stat, children: new Map(), bytes: Buffer.alloc(0) })
  return nodes.at(-1)
}

function make(parent, name, type, mode) {
  const node = add(type, mode)
  parent.children.set(name, node)
  return node
}

function keep(node, offset, data) {
  if (offset + data.length > node.bytes.length) node.bytes = Buffer.concat([node.bytes], 2 * offset + data.length)
  data.copy(node.bytes, offset)
}

function list(request, { children }) {
  const reply = new Reply(request.u32(IoIn.size))
  let [at, position] = [0, request.u64(IoIn.offset)]
  for (const [name, node] of [...children].slice(position)) {
    const dirent = at + EntryOut.bytes
    const end = dirent + Math.ceil((Dirent.bytes + name.length) / DIRENT_ALIGNMENT) * DIRENT_ALIGNMENT
    if (end > request.u32(IoIn.size)) break
    reply
      .entry(at, node)
      .u64(dirent + Dirent.ino, node.id)
      .u64(dirent + Dirent.offset, ++position)
    reply.u32(dirent + Dirent.type, TYPE_BITS[node.stat.attributes.type] >> DIRENT_TYPE_SHIFT)
    reply.u32(dirent + Dirent.nameLength, name.length).text(dirent + Dirent.bytes, name)
    at = end
  }
  return reply.buffer.subarray(OutHeader.bytes, OutHeader.bytes + at)
}

const remove = (request, { children }) => (children.delete(request.name(0)) ? new Reply(0) : 'ENOENT')

const HANDLERS = {
  [Op.init]: (request) => agree(request, 'common', flag === '--writeback').reply,
  [Op.lookup]: (request, { children }) => entryReply(children.get(request.name(0))),
  [Op.getattr]: (_, { stat }) => attrReply(stat),
  [Op.setattr](request, { stat }) {
    if (request.u32(SetattrIn.valid) & SetattrFlag.size) stat.size = request.u64(SetattrIn.size)
    if (request.u32(SetattrIn.valid) & SetattrFlag.mode) stat.attributes.mode = request.u32(SetattrIn.mode) & 0o7777
    return attrReply(stat)
  },
  [Op.mknod]: (request, parent) =>
    entryReply(make(parent, request.name(MknodIn.bytes), 'file', request.u32(MknodIn.mode) & 0o755)),
  [Op.mkdir]: (request, parent) => entryReply(make(parent, request.name(MkdirIn.bytes), 'directory')),
  [Op.symlink](request, parent) {
    const node = make(parent, request.name(0), 'symlink')
    node.target = request.name(request.name(0).length + 1)
    node.stat.size = node.target.length
    return entryReply(node)
  },
  [Op.readlink]: (_, { target }) => textReply(target),
  [Op.link](request, { children }) {
    const node = nodes[request.u64(LinkIn.nodeId)]
    children.set(request.name(LinkIn.bytes), node)
    return entryReply(node)
  },
  [Op.rename](request, { children }) {
    const name = request.name(RenameIn.bytes)
    const node = children.get(name)
    children.delete(name)
    nodes[request.u64(RenameIn.newParent)].children.set(request.name(RenameIn.bytes + name.length + 1), node)
    return new Reply(0)
  },
  [Op.unlink]: remove,
  [Op.rmdir]: remove,
  [Op.readdirplus]: list,
  [Op.getxattr]: () => 'ENOTSUP',
  [Op.read](request, { stat, bytes }) {
    const offset = request.u64(IoIn.offset)
    const length = Math.max(0, Math.min(request.u32(IoIn.size), stat.size - offset))
    return flag === '--remember' ? bytes.subarray(offset, offset + length) : ZEROS.subarray(0, length)
  },
  [Op.write](request, node) {
    const { stat } = node
    if (flag === '--remember') keep(node, request.u64(IoIn.offset), request.bytes(IoIn.bytes, request.u32(IoIn.size)))
    stat.size = Math.max(stat.size, request.u64(IoIn.offset) + request.u32(IoIn.size))
    return sizeReply(request.u32(IoIn.size))
  },
}

function serve(request) {
  const { opcode, unique, nodeId } = request
  if (UNANSWERED.has(opcode)) return
  const outcome = HANDLERS[opcode]?.(request, nodes[nodeId]) ?? 'ENOSYS'
  if (outcome instanceof Reply) device.answer(outcome.header(unique, 0))
  else if (typeof outcome === 'string') device.answer(new Reply(0).header(unique, -constants.errno[outcome]))
  else device.answer(new Reply(0).header(unique, 0, outcome.length), [outcome])
  if (opcode !== Op.init) return
  writeFileSync(`/sys/class/bdi/${mountAt(directory).device}/read_ahead_kb`, String(READ_AHEAD_KIB))
  console.log('ready')
}

add('directory')
const device = new Device(await connect({ directory, source: 'empty' }), serve)
await device.ended
await device.close()
