import type { Cid } from './cid.js'
import { varintSize, writeVarint } from './protobuf.js'

/** What precedes a block's bytes in a CAR: the frame's length and the CID. */
export function frameHead(cid: Cid, blockLength: number): Buffer {
  const head = Buffer.allocUnsafe(frameHeadSize(cid, blockLength))
  head.write(cid, writeVarint(head, 0, cid.length + blockLength), 'latin1')
  return head
}

export const frameHeadSize = (cid: Cid, blockLength: number): number =>
  varintSize(cid.length + blockLength) + cid.length
