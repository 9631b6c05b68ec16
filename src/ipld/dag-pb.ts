// The dag-pb frame. `@ipld/dag-pb` writes the nodes of a file's tree. Two things keep code of their own, which
// property tests hold equal to it:
// - Names. It turns bytes that are not UTF-8 into U+FFFD, so that names collide, and strips a leading BOM.
// - What is done for every file. For 10,000 small files its CID objects cost 0.3 s more to write and 0.19 s more to
//   read, which is 6% of their untar and 18% of their cold `ls -lR`.
import { encode } from '@ipld/dag-pb'
import { type Cid, cidFromBytes, toCID } from './cid.js'
import { malformed, Reader, tag, varintSize, Wire, writeVarint } from './protobuf.js'

/** A stored node, and the bytes of all the blocks below and including it. `tsize` is a hint, never relied on. */
export interface Ref {
  readonly cid: Cid
  readonly tsize: number
}

export interface Link extends Ref {
  /** One character a byte. */
  readonly name: string
}

const DATA = tag(1, Wire.bytes)
const LINK = tag(2, Wire.bytes)
const HASH = tag(1, Wire.bytes)
const NAME = tag(2, Wire.bytes)
const TSIZE = tag(3, Wire.varint)

/** `data` is a view of the block. */
export function decodeDagPb(block: Buffer): { links: Link[]; data: Buffer | undefined } {
  const reader = new Reader(block)
  const links: Link[] = []
  let data: Buffer | undefined
  while (!reader.done) {
    const field = reader.varint()
    if (field === LINK) links.push(decodeLink(reader.message()))
    else if (field === DATA && data === undefined) data = reader.bytes()
    else throw malformed('a dag-pb node has an unknown or repeated field')
  }
  return { links, data }
}

function decodeLink(reader: Reader): Link {
  let cid: Cid | undefined
  let name = ''
  let tsize = 0
  while (!reader.done) {
    const field = reader.varint()
    if (field === HASH) cid = cidFromBytes(reader.buffer, reader.advance(reader.varint()), reader.at)
    else if (field === NAME) name = reader.byteString()
    else if (field === TSIZE) tsize = Math.min(reader.varint(), Number.MAX_SAFE_INTEGER)
    else throw malformed('a dag-pb link has an unknown field')
  }
  if (cid === undefined) throw malformed('a dag-pb link has no CID')
  return { name, cid, tsize }
}

/** The size of a length-delimited field with a one-byte tag. */
export const fieldSize = (length: number): number => 1 + varintSize(length) + length

const linkBodySize = (link: Link): number =>
  fieldSize(link.cid.length) + fieldSize(link.name.length) + 1 + varintSize(link.tsize)

export const encodedLinkSize = (link: Link): number => fieldSize(linkBodySize(link))

/** Links go in the order given. The Data field is the parts joined; a string part is one character a byte. */
export function encodeDagPb(links: readonly Link[], ...data: readonly (string | Buffer)[]): Buffer {
  const [part] = data
  // Each file with attributes is a node with one link. A chunk comes in parts, so that it is copied only once.
  const isOurs =
    links.length === 1 || data.length > 1 || typeof part !== 'string' || links.some((link) => link.name !== '')
  if (isOurs) return encodeByBytes(links, data)
  const Links = links.map(({ cid, tsize }) => ({ Hash: toCID(cid), Name: '', Tsize: tsize }))
  const { buffer, byteOffset, length } = encode({ Data: Buffer.from(part, 'latin1'), Links })
  return Buffer.from(buffer, byteOffset, length)
}

function encodeByBytes(links: readonly Link[], data: readonly (string | Buffer)[]): Buffer {
  let dataSize = 0
  for (const part of data) dataSize += part.length
  let size = fieldSize(dataSize)
  for (const link of links) size += encodedLinkSize(link)

  const block = Buffer.allocUnsafe(size)
  let at = 0
  for (const link of links) {
    at = writeHead(block, at, LINK, linkBodySize(link))
    at = writeString(block, writeHead(block, at, HASH, link.cid.length), link.cid)
    at = writeString(block, writeHead(block, at, NAME, link.name.length), link.name)
    at = writeHead(block, at, TSIZE, link.tsize)
  }
  at = writeHead(block, at, DATA, dataSize)
  for (const part of data) at = typeof part === 'string' ? writeString(block, at, part) : at + part.copy(block, at)
  return block
}

function writeHead(block: Buffer, at: number, fieldTag: number, value: number): number {
  block[at] = fieldTag
  return writeVarint(block, at + 1, value)
}

// A loop beats Buffer.write, a native call, on strings as short as names and CIDs.
function writeString(block: Buffer, at: number, text: string): number {
  for (let index = 0; index < text.length; index++) block[at + index] = text.charCodeAt(index)
  return at + text.length
}
