import type { Name } from '../../unixfs/name.js'
import type { Device } from './device.js'
import { InvalidateEntryOut, InvalidateInodeOut, NODE_ID_BYTES, Notify, PruneOut, StoreOut } from './protocol.js'
import { Reply } from './reply.js'

/** As the offset of an invalidation: the attributes, and none of the data. */
const ATTRIBUTES_ONLY = -1

const inodeNotice = (id: number, offset: number): Buffer =>
  new Reply(InvalidateInodeOut.bytes)
    .u64(InvalidateInodeOut.nodeId, id)
    .u64(InvalidateInodeOut.offset, offset)
    .header(0, Notify.invalidateInode)

/** Changes what the kernel has cached. Most notices wait for locks that requests hold, so they go off-thread. */
export class Notices {
  readonly #device: Device

  constructor(device: Device) {
    this.#device = device
  }

  /** Takes no such lock, and can be sent from within a request. */
  expireAttributes(id: number): void {
    this.#device.send(inodeNotice(id, ATTRIBUTES_ONLY))
  }

  /** Caches a whole file. It waits for the file's pages, so no read or write of the file may be under way. */
  store(id: number, bytes: Buffer): void {
    const notice = new Reply(StoreOut.bytes).u64(StoreOut.nodeId, id).u32(StoreOut.size, bytes.length)
    this.#device.send(notice.header(0, Notify.store, bytes.length), [bytes])
  }

  dropEntry(parent: number, name: Name): Promise<void> {
    const notice = new Reply(InvalidateEntryOut.bytes + name.length + 1)
      .u64(InvalidateEntryOut.parent, parent)
      .u32(InvalidateEntryOut.nameLength, name.length)
      .text(InvalidateEntryOut.bytes, name)
    return this.#device.sendBlocking(notice.header(0, Notify.invalidateEntry))
  }

  /** Attributes and data, which for a directory is its listing. */
  dropInode(id: number): Promise<void> {
    return this.#device.sendBlocking(inodeNotice(id, 0))
  }

  /** Asks the kernel to forget those of the inodes that nothing uses. */
  prune(ids: readonly number[]): Promise<void> {
    const notice = new Reply(PruneOut.bytes + ids.length * NODE_ID_BYTES).u32(PruneOut.count, ids.length)
    for (const [index, id] of ids.entries()) notice.u64(PruneOut.bytes + index * NODE_ID_BYTES, id)
    return this.#device.sendBlocking(notice.header(0, Notify.prune))
  }
}
