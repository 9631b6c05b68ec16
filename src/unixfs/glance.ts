import { type Cid, Codec, cidFromBytes, codecOf } from '../ipld/cid.js'
import { Reader, tag, Wire } from '../ipld/protobuf.js'
import type { Dag } from './dag.js'
import { DataType, decodeData } from './data.js'
import type { Name } from './name.js'

const NODE_DATA = tag(1, Wire.bytes)
const NODE_LINK = tag(2, Wire.bytes)
const LINK_HASH = tag(1, Wire.bytes)
const LINK_NAME = tag(2, Wire.bytes)

/**
 * A short cut for one look into a directory that will not be needed again: it passes over the other links, and caches
 * nothing. Undefined unless the directory is flat, on this machine, encoded as usual, and has the name.
 */
export function glanceAtEntry(dag: Dag, directory: Cid, name: Name): Cid | undefined {
  const block = codecOf(directory) === Codec.dagPb ? dag.store.getNow?.(directory) : undefined
  if (block === undefined) return undefined
  try {
    const reader = new Reader(block)
    let found: Cid | undefined
    let field = reader.varint()
    for (; field === NODE_LINK; field = reader.varint()) {
      const length = reader.varint()
      const end = reader.at + length
      if (found === undefined) {
        if (reader.varint() !== LINK_HASH) return undefined
        const cidStart = reader.advance(reader.varint())
        const cidEnd = reader.at
        if (reader.varint() !== LINK_NAME) return undefined
        if (reader.varint() === name.length && holdsAt(block, reader.at, name))
          found = cidFromBytes(block, cidStart, cidEnd)
        if (reader.at > end) return undefined
      }
      reader.at = end
    }
    if (field !== NODE_DATA) return undefined
    const { type, attrs } = decodeData(reader.bytes())
    return reader.done && type === DataType.directory && name !== attrs.posix?.hardLinksEntry ? found : undefined
  } catch {
    // Decoding it says what is wrong.
    return undefined
  }
}

function holdsAt(block: Buffer, start: number, name: Name): boolean {
  for (let at = name.length - 1; at >= 0; at--) if (block[start + at] !== name.charCodeAt(at)) return false
  return true
}
