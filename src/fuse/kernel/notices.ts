import type { Name } from '../../unixfs/name.js'
import type { Device, Lane } from './device.js'
import { InvalidateEntryOut, InvalidateInodeOut, NODE_ID_BYTES, Notify, PruneOut } from './protocol.js'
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
  /** A request that holds a directory's lock may wait for a notice about pages, so those never queue behind names. */
  readonly #names: Lane
  readonly #pages: Lane

  constructor(device: Device) {
    this.#device = device
    this.#names = device.lane()
    this.#pages = device.lane()
  }

  /** Takes no such lock, and can be sent from within a request. */
  expireAttributes(id: number): void {
    this.#device.send(inodeNotice(id, ATTRIBUTES_ONLY))
  }

  dropEntry(parent: number, name: Name): Promise<void> {
    const notice = new Reply(InvalidateEntryOut.bytes + name.length + 1)
      .u64(InvalidateEntryOut.parent, parent)
      .u32(InvalidateEntryOut.nameLength, name.length)
      .text(InvalidateEntryOut.bytes, name)
    return this.#names(notice.header(0, Notify.invalidateEntry))
  }

  /** Attributes, and data from an offset on, which for a directory is its listing. Dirty pages are written first. */
  dropInode(id: number, from = 0): Promise<void> {
    return this.#pages(inodeNotice(id, from))
  }

  /** Asks the kernel to forget those of the inodes that nothing uses. */
  prune(ids: readonly number[]): Promise<void> {
    const notice = new Reply(PruneOut.bytes + ids.length * NODE_ID_BYTES).u32(PruneOut.count, ids.length)
    for (const [index, id] of ids.entries()) notice.u64(PruneOut.bytes + index * NODE_ID_BYTES, id)
    return this.#names(notice.header(0, Notify.prune))
  }
}
