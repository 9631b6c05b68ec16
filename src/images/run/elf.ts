// What the system will load in order to start a program.
import type { Name } from '../../unixfs/name.js'

const MAGIC = '\x7fELF'
const CLASS_64_LITTLE_ENDIAN = '\x02\x01'
const Header = { segmentsAt: 32, segmentBytes: 54, segmentCount: 56 }
const Segment = { offset: 8, address: 16, fileBytes: 32, load: 1, dynamic: 2, interpreter: 3 }
const Dynamic = { entryBytes: 16, value: 8, needed: 1, strings: 5 }
const MAX_NEEDS = 64
const MAX_NAME_BYTES = 256

/**
 * A script's interpreter, or an ELF file's loader and libraries. A name with no slash is to be searched for. Only
 * 64-bit little-endian files are read, and a malformed one throws.
 */
export function needsOf(file: Buffer): { programs: Name[]; libraries: Name[] } {
  const start = file.toString('latin1', 0, MAX_NAME_BYTES)
  const [, interpreter, argument] = /^#![ \t]*(\S+)(?:[ \t]+(\S+))?/.exec(start) ?? []
  if (interpreter)
    return {
      programs: argument && interpreter.endsWith('/env') ? [interpreter, argument] : [interpreter],
      libraries: [],
    }
  if (!start.startsWith(MAGIC + CLASS_64_LITTLE_ENDIAN)) return { programs: [], libraries: [] }

  const word = (at: number): number => Number(file.readBigUInt64LE(at))
  const string = (at: number): Name => file.toString('latin1', at, at + MAX_NAME_BYTES).split('\0')[0] as Name
  const segments = Array.from({ length: file.readUInt16LE(Header.segmentCount) }, (_, index) => {
    const at = word(Header.segmentsAt) + index * file.readUInt16LE(Header.segmentBytes)
    const [offset, address, length] = [
      word(at + Segment.offset),
      word(at + Segment.address),
      word(at + Segment.fileBytes),
    ]
    return { type: file.readUInt32LE(at), offset, address, length }
  })
  const loader = segments.find(({ type }) => type === Segment.interpreter)
  const { offset = 0, length = 0 } = segments.find(({ type }) => type === Segment.dynamic) ?? {}
  const needed: number[] = []
  let strings = 0
  for (let at = offset; at < offset + length && needed.length < MAX_NEEDS; at += Dynamic.entryBytes) {
    if (word(at) === Dynamic.needed) needed.push(word(at + Dynamic.value))
    if (word(at) === Dynamic.strings) strings = word(at + Dynamic.value)
  }
  const holder = segments.findLast(({ type, address }) => type === Segment.load && address <= strings)
  return {
    programs: loader ? [string(loader.offset)] : [],
    libraries: holder ? needed.map((at) => string(strings - holder.address + holder.offset + at)) : [],
  }
}
