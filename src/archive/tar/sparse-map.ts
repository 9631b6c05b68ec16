// Where the data of a sparse file goes, in GNU's old format and in its three PAX formats.
import { CidfsError } from '../../errors.js'
import type { ByteReader } from '../byte-reader.js'
import { BLOCK_BYTES, malformedTar, numberAt, type Span } from './header.js'
import { type PaxRecord, parseCount } from './pax.js'

const MAX_EXTENTS = 2_000_000
const NUMBER_BYTES = 12
/** The slots for extents in an old GNU header, and in each block that continues it. A flag follows them. */
const OLD_SLOTS = { header: { at: 386, count: 4 }, continuation: { at: 0, count: 21 } }
const OLD_REAL_SIZE: Span = [483, 12]

export interface SparseMap {
  /** The file's size, holes included. */
  readonly size: number
  /** An offset and a length for each extent. */
  readonly numbers: readonly number[]
}

function checkCount(extents: number): void {
  if (extents > MAX_EXTENTS) throw new CidfsError('EFBIG', `a sparse file has more than ${MAX_EXTENTS} extents`)
}

export async function readOldMap(reader: ByteReader, header: Buffer): Promise<SparseMap> {
  const numbers: number[] = []
  for (let block = header, slots = OLD_SLOTS.header; ; slots = OLD_SLOTS.continuation) {
    const end = slots.at + 2 * NUMBER_BYTES * slots.count
    for (let at = slots.at; at < end && block[at] !== 0; at += 2 * NUMBER_BYTES) {
      numbers.push(numberAt(block, [at, NUMBER_BYTES]), numberAt(block, [at + NUMBER_BYTES, NUMBER_BYTES]))
    }
    checkCount(numbers.length / 2)
    if (block[end] === 0) return { size: numberAt(header, OLD_REAL_SIZE), numbers }
    block = await reader.read(BLOCK_BYTES)
  }
}

/** Undefined for a file that is not sparse. Format 1.0 has its map before the data, within `storedSize`. */
export async function readPaxMap(
  reader: ByteReader,
  records: readonly PaxRecord[],
  storedSize: number,
): Promise<SparseMap | undefined> {
  const values = new Map(records)
  const size = values.get('GNU.sparse.realsize') ?? values.get('GNU.sparse.size')
  if (size === undefined) return undefined
  const major = values.get('GNU.sparse.major') ?? '0'
  if (major === '1') return { size: parseCount(size), numbers: await readLines(reader, reader.position + storedSize) }
  if (major !== '0') throw new CidfsError('ENOTSUP', 'a sparse file is in a format newer than 1.0')
  const repeated = records.filter(([key]) => key === 'GNU.sparse.offset' || key === 'GNU.sparse.numbytes')
  const listed = values.get('GNU.sparse.map')
  return { size: parseCount(size), numbers: (listed ? listed.split(',') : repeated.map(([, n]) => n)).map(parseCount) }
}

/** The number of extents and then their numbers, one a line, padded to a block. */
async function readLines(reader: ByteReader, end: number): Promise<number[]> {
  const numbers: number[] = []
  let wanted = Infinity
  for (let partial = ''; numbers.length < wanted; ) {
    if (reader.position >= end || partial.length > BLOCK_BYTES)
      throw malformedTar('the map of a sparse file never ends')
    const lines = (partial + (await reader.read(BLOCK_BYTES)).toString('latin1')).split('\n')
    partial = lines.pop() as string
    for (const line of lines) {
      if (wanted === Infinity) wanted = 2 * parseCount(line)
      else if (numbers.length < wanted) numbers.push(parseCount(line))
      checkCount(wanted / 2)
    }
  }
  return numbers
}

/** The extents must be in order, within the file, and as long together as the data that follows. */
export function checkMap({ size, numbers }: SparseMap, storedSize: number): void {
  let end = 0
  let total = 0
  for (let at = 0; at < numbers.length; at += 2) {
    const [offset = -1, length = -1] = numbers.slice(at, at + 2)
    if (offset < end || length < 0) throw malformedTar('the map of a sparse file is out of order')
    end = offset + length
    total += length
  }
  if (end > size || total !== storedSize) throw malformedTar('the map of a sparse file does not match its data')
}
