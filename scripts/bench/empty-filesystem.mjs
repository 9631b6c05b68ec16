// `node empty-filesystem.mjs DIR [--writeback]` mounts a filesystem that stores nothing: it keeps names and sizes in
// memory, drops what is written, and reads zeros. It has cidfs's handshake, mount options and way of reading
// /dev/fuse, so its time is what the requests alone cost.
import { writeFileSync } from 'node:fs'
import { constants } from 'node:os'
import { connect } from '../../dist/fuse/kernel/connect.js'
import { Device, MAX_WRITE_BYTES } from '../../dist/fuse/kernel/device.js'
import { agree } from '../../dist/fuse/kernel/init.js'
import { READ_AHEAD_KIB } from '../../dist/fuse/kernel/mount.js'
import { IoIn, MkdirIn, MknodIn, Op, SetattrFlag, SetattrIn } from '../../dist/fuse/kernel/protocol.js'
import { attrReply, entryReply, Reply, sizeReply } from '../../dist/fuse/kernel/reply.js'
import { mountAt } from '../../dist/fuse/mount-table.js'

const [directory, flag] = process.argv.slice(2)
const ZEROS = Buffer.alloc(MAX_WRITE_BYTES)
const EPOCH = { secs: 0, nsecs: 0 }
const UNANSWERED = new Set([Op.forget, Op.batchForget, Op.interrupt])
const nodes = [undefined]

function add(type) {
  const attributes = { type, mode: 0o755, uid: 0, gid: 0 }
  const stat = { attributes, ino: nodes.length, size: 0, blocks: 0, nlink: 1, atime: EPOCH, mtime: EPOCH, ctime: EPOCH }
  nodes.push({ id: stat.ino, stat, children: new Map() })
  return nodes.at(-1)
}

function make(parent, name, type) {
  const node = add(type)
  parent.children.set(name, node)
  return node
}

const HANDLERS = {
  [Op.init]: (request) => agree(request, 'common', flag === '--writeback').reply,
  [Op.lookup]: (request, { children }) => entryReply(children.get(request.name(0))),
  [Op.getattr]: (_, { stat }) => attrReply(stat),
  [Op.setattr](request, { stat }) {
    if (request.u32(SetattrIn.valid) & SetattrFlag.size) stat.size = request.u64(SetattrIn.size)
    return attrReply(stat)
  },
  [Op.mknod]: (request, parent) => entryReply(make(parent, request.name(MknodIn.bytes), 'file')),
  [Op.mkdir]: (request, parent) => entryReply(make(parent, request.name(MkdirIn.bytes), 'directory')),
  [Op.symlink]: (request, parent) => entryReply(make(parent, request.name(0), 'symlink')),
  [Op.unlink]: (request, { children }) => (children.delete(request.name(0)) ? new Reply(0) : 'ENOENT'),
  [Op.getxattr]: () => 'ENOTSUP',
  [Op.read]: (request, { stat }) =>
    ZEROS.subarray(0, Math.max(0, Math.min(request.u32(IoIn.size), stat.size - request.u64(IoIn.offset)))),
  [Op.write](request, { stat }) {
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
