import { CID } from 'multiformats/cid'
import { during } from '../errors.js'
import { type Cid, Codec, codecOf, formatCid, fromCID } from './cid.js'
import { decodeDagPb } from './dag-pb.js'

/** Whether a block has to be read to learn its links. */
export function mayHaveLinks(cid: Cid): boolean {
  const codec = codecOf(cid)
  return codec === Codec.dagPb || codec === Codec.dagCbor || codec === Codec.dagJson
}

/** The CIDs that a block points to, in order. Throws EIO if the block is not valid in its codec. */
export async function linksOf(cid: Cid, block: Buffer): Promise<Cid[]> {
  try {
    switch (codecOf(cid)) {
      case Codec.dagPb:
        return decodeDagPb(block).links.map((link) => link.cid)
      case Codec.dagCbor:
        return collect((await import('@ipld/dag-cbor')).decode(block), [])
      case Codec.dagJson:
        return collect((await import('@ipld/dag-json')).decode(block), [])
      default:
        return []
    }
  } catch (error) {
    throw during(`block ${formatCid(cid)} is malformed`, error)
  }
}

function collect(value: unknown, found: Cid[]): Cid[] {
  if (typeof value !== 'object' || value === null || value instanceof Uint8Array) return found
  const cid = CID.asCID(value)
  if (cid !== null) found.push(fromCID(cid))
  else for (const child of Object.values(value)) collect(child, found)
  return found
}
