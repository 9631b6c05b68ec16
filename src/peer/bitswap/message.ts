// Bitswap 1.2.0 on the wire.
import { type Cid, Codec, cidFromBytes, cidVersionOf, multihashOf, splitMultihash } from '../../ipld/cid.js'
import { bytesField, malformed, Reader, tag, varintField, varintString, Wire } from '../../ipld/protobuf.js'

export const PROTOCOL = '/ipfs/bitswap/1.2.0'
/** The specification's limit. */
export const MAX_MESSAGE_BYTES = 4 * 1024 * 1024
/** Wants, blocks and answers together. Decoding more would take far more memory than the message does. */
export const MAX_ITEMS = 16_384

const MESSAGE = { wantlist: tag(1, Wire.bytes), payload: tag(3, Wire.bytes), presence: tag(4, Wire.bytes) }
const WANTLIST = { entry: tag(1, Wire.bytes), full: tag(2, Wire.varint) }
const ENTRY = {
  cid: tag(1, Wire.bytes),
  priority: tag(2, Wire.varint),
  cancel: tag(3, Wire.varint),
  isHave: tag(4, Wire.varint),
  sendDontHave: tag(5, Wire.varint),
}
const PAYLOAD = { prefix: tag(1, Wire.bytes), data: tag(2, Wire.bytes) }
const PRESENCE = { cid: tag(1, Wire.bytes), isMissing: tag(2, Wire.varint) }

export interface Entry {
  readonly cid: Cid
  readonly kind: 'block' | 'have' | 'cancel'
  /** The higher goes first. */
  readonly priority: number
  readonly sendDontHave: boolean
}

export interface Presence {
  readonly cid: Cid
  readonly has: boolean
}

/** A block comes without its CID, and with only the way to compute it. */
export interface Payload {
  readonly hashCode: number
  readonly digestLength: number
  readonly bytes: Buffer
}

export interface Message {
  readonly entries: Entry[]
  /** The entries replace all earlier ones. */
  isFull: boolean
  readonly presences: Presence[]
  readonly payloads: Payload[]
}

export interface Outgoing {
  readonly entries?: readonly Entry[]
  readonly presences?: readonly Presence[]
  readonly blocks?: readonly { readonly cid: Cid; readonly bytes: Buffer }[]
}

/** With its length before it. */
export function encodeMessage({ entries = [], presences = [], blocks = [] }: Outgoing): Buffer {
  const wantlist = entries.map((entry) => bytesField(WANTLIST.entry, encodeEntry(entry))).join('')
  const answers = presences.map(({ cid, has }) =>
    bytesField(MESSAGE.presence, bytesField(PRESENCE.cid, cid) + varintField(PRESENCE.isMissing, Number(!has))),
  )
  const parts = [latin1((wantlist && bytesField(MESSAGE.wantlist, wantlist)) + answers.join(''))]
  for (const { cid, bytes } of blocks) {
    const head = bytesField(PAYLOAD.prefix, prefixOf(cid)) + varintField(PAYLOAD.data, bytes.length)
    parts.push(latin1(varintField(MESSAGE.payload, head.length + bytes.length) + head), bytes)
  }
  return Buffer.concat([latin1(varintString(parts.reduce((sum, part) => sum + part.length, 0))), ...parts])
}

const latin1 = (text: string): Buffer => Buffer.from(text, 'latin1')

function encodeEntry({ cid, kind, priority, sendDontHave }: Entry): string {
  if (kind === 'cancel') return bytesField(ENTRY.cid, cid) + varintField(ENTRY.cancel, 1)
  const flags =
    varintField(ENTRY.isHave, Number(kind === 'have')) + varintField(ENTRY.sendDontHave, Number(sendDontHave))
  return bytesField(ENTRY.cid, cid) + varintField(ENTRY.priority, priority) + flags
}

/** All of a CID but its digest. Version 0 is spelt out. */
function prefixOf(cid: Cid): string {
  const head = cid.slice(0, cid.length - splitMultihash(multihashOf(cid)).digest.length)
  return cidVersionOf(cid) === 0 ? `\0${varintString(Codec.dagPb)}${head}` : head
}

/** Calls `read` with each field's tag, and passes over the fields for which it returns false. */
function eachField(reader: Reader, read: (field: number) => unknown): void {
  while (!reader.done) {
    const start = reader.at
    const field = reader.varint()
    if (read(field) === false) reader.unknown(field, start)
  }
}

/** The last value of each field of a message that has only numbers and bytes. */
function fieldsOf(reader: Reader): { number(field: number): number; bytes(field: number): Buffer } {
  const values = new Map<number, number | Buffer>()
  eachField(reader, (field) => {
    if (field > ENTRY.sendDontHave) return false
    if (field % 8 === Wire.varint) return values.set(field, reader.varint())
    return field % 8 === Wire.bytes && values.set(field, reader.bytes())
  })
  return {
    number: (field) => (values.get(field) as number | undefined) ?? 0,
    bytes: (field) => (values.get(field) as Buffer | undefined) ?? Buffer.alloc(0),
  }
}

/** Throws EIO if it is malformed. Blocks are views of `bytes`. */
export function decodeMessage(bytes: Buffer): Message {
  const message: Message = { entries: [], isFull: false, presences: [], payloads: [] }
  let items = 0
  const itemIn = (reader: Reader): ReturnType<typeof fieldsOf> => {
    if (++items > MAX_ITEMS) throw malformed(`it has over ${MAX_ITEMS} entries`)
    return fieldsOf(reader.message())
  }
  const readWantlist = (list: Reader): void =>
    eachField(list, (field) => {
      if (field === WANTLIST.full) message.isFull = list.varint() !== 0
      if (field !== WANTLIST.entry) return field === WANTLIST.full
      const entry = itemIn(list)
      return message.entries.push({
        cid: cidFromBytes(entry.bytes(ENTRY.cid)),
        kind: entry.number(ENTRY.cancel) ? 'cancel' : entry.number(ENTRY.isHave) ? 'have' : 'block',
        priority: entry.number(ENTRY.priority),
        sendDontHave: entry.number(ENTRY.sendDontHave) !== 0,
      })
    })
  const reader = new Reader(bytes)
  eachField(reader, (field) => {
    if (field === MESSAGE.wantlist) return readWantlist(reader.message())
    if (field !== MESSAGE.presence && field !== MESSAGE.payload) return false
    const item = itemIn(reader)
    if (field === MESSAGE.presence) {
      return message.presences.push({
        cid: cidFromBytes(item.bytes(PRESENCE.cid)),
        has: !item.number(PRESENCE.isMissing),
      })
    }
    const prefix = new Reader(item.bytes(PAYLOAD.prefix))
    const [, , hashCode, digestLength] = [prefix.varint(), prefix.varint(), prefix.varint(), prefix.varint()]
    return message.payloads.push({ hashCode, digestLength, bytes: item.bytes(PAYLOAD.data) })
  })
  return message
}
