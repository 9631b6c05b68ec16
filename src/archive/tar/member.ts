// Reads the headers of one member. Names stay bytes, which is why no tar library will do.
import { Mode, type NodeType } from '../../attribs/attributes.js'
import { CidfsError } from '../../errors.js'
import { clampSeconds, type Time } from '../../unixfs/attrs.js'
import { type Name, quoteName } from '../../unixfs/name.js'
import type { ByteReader } from '../byte-reader.js'
import {
  At,
  BLOCK_BYTES,
  Flag,
  isHeader,
  malformedTar,
  nameIn,
  numberAt,
  paddingAfter,
  type Span,
  textAt,
  ZERO_BLOCK,
} from './header.js'
import { type PaxRecord, parseCount, parseRecords, parseTime } from './pax.js'
import { checkMap, readOldMap, readPaxMap, type SparseMap } from './sparse-map.js'

const MAX_EXTENSION_BYTES = 8 * 1024 * 1024
const MAX_ID = 2 ** 32 - 1
/** What a global header can set for the members after it. */
const GLOBAL_KEYS = ['uid', 'gid', 'mtime', 'path', 'linkpath', 'size']
const EXTENSIONS: readonly string[] = [
  Flag.volumeLabel,
  Flag.pax,
  Flag.solarisPax,
  Flag.globalPax,
  Flag.longName,
  Flag.longLinkName,
]

const TYPES = new Map<string, Member['type']>([
  [Flag.oldFile, 'file'],
  [Flag.file, 'file'],
  [Flag.contiguous, 'file'],
  [Flag.sparse, 'file'],
  [Flag.hardLink, 'hardLink'],
  [Flag.symlink, 'symlink'],
  [Flag.char, 'char'],
  [Flag.block, 'block'],
  [Flag.directory, 'directory'],
  [Flag.dumpDirectory, 'directory'],
  [Flag.fifo, 'fifo'],
])

export interface Member {
  readonly name: Name
  readonly linkName: Name
  readonly type: NodeType | 'hardLink'
  readonly mode: number
  readonly uid: number
  readonly gid: number
  readonly mtime: Time
  readonly major: number
  readonly minor: number
  readonly records: readonly PaxRecord[]
  /** How much data follows, before the padding. */
  readonly storedSize: number
  readonly sparse: SparseMap | undefined
  /** The type in the header, if it is not a known one. POSIX has such a member read as a file. */
  readonly unknownFlag: string | undefined
}

interface Extensions {
  records: readonly PaxRecord[]
  name?: Name
  linkName?: Name
}

/**
 * Leaves the reader at the member's data. Returns 'marker' after the first block of the end marker, and 'end' where the
 * stream ends between two members. `globals` carries what global headers have set from one call to the next.
 */
export async function readMember(reader: ByteReader, globals: Map<string, string>): Promise<Member | 'marker' | 'end'> {
  let extensions: Extensions | undefined
  for (;;) {
    const start = reader.position
    const header = await reader.peek(BLOCK_BYTES)
    if (header.length < BLOCK_BYTES) {
      if (extensions === undefined && header.equals(ZERO_BLOCK.subarray(0, header.length))) return 'end'
      throw reader.cutOff()
    }
    reader.read(BLOCK_BYTES)
    if (!isHeader(header)) {
      if (header.equals(ZERO_BLOCK)) return 'marker'
      throw start === 0 ? notATar() : malformedTar(`there is no valid header at byte ${start}`)
    }
    const flag = textAt(header, At.flag)
    if (!EXTENSIONS.includes(flag)) return memberOf(reader, header, extensions ?? { records: [] }, globals)

    const size = numberAt(header, At.size)
    if (size < 0 || size > MAX_EXTENSION_BYTES) throw malformedTar('an extended header is over the limit of 8 MiB')
    const data = (await reader.read(size + paddingAfter(size))).subarray(0, size)
    if (flag === Flag.volumeLabel) continue
    if (flag === Flag.globalPax) {
      for (const [key, value] of parseRecords(data.toString('latin1'))) {
        if (GLOBAL_KEYS.includes(key)) globals.set(key, value)
      }
      continue
    }
    extensions ??= { records: [] }
    if (flag === Flag.longName) extensions.name = textAt(data, [0, size])
    else if (flag === Flag.longLinkName) extensions.linkName = textAt(data, [0, size])
    else extensions.records = parseRecords(data.toString('latin1'))
  }
}

export const notATar = (): CidfsError => new CidfsError('EIO', 'it is not a tar archive')

async function memberOf(
  reader: ByteReader,
  header: Buffer,
  { records, ...long }: Extensions,
  globals: ReadonlyMap<string, string>,
): Promise<Member> {
  const own = new Map(records)
  // An empty value stands for none.
  const pax = (key: string): string | undefined => (own.get(key) ?? globals.get(key)) || undefined
  // Some writers count a C string's NUL as part of the value.
  const paxName = (key: string): Name | undefined => pax(key)?.replace(/\0$/, '')
  const name = paxName('GNU.sparse.name') ?? paxName('path') ?? long.name ?? nameIn(header)
  const count = (key: string, span: Span, max: number): number => {
    const text = pax(key)
    const value = text === undefined ? numberAt(header, span) : parseCount(text)
    if (value < 0 || value > max) throw malformedTar(`the ${key} of ${quoteName(name)} is out of range`)
    return value
  }
  const flag = textAt(header, At.flag)
  if (flag === Flag.continuation) {
    throw new CidfsError('ENOTSUP', `${quoteName(name)} is continued from another volume; unpack them with \`tar -M\``)
  }
  let type = TYPES.get(flag) ?? 'file'
  // The other types have no data, whatever size they state.
  let storedSize = type === 'file' || flag === Flag.dumpDirectory ? count('size', At.size, Number.MAX_SAFE_INTEGER) : 0
  // Before ustar, only this told a directory from a file.
  if (type === 'file' && storedSize === 0 && name.endsWith('/')) type = 'directory'

  let sparse: SparseMap | undefined
  if (flag === Flag.sparse) sparse = await readOldMap(reader, header)
  else if (type === 'file' && records.length > 0) {
    const start = reader.position
    sparse = await readPaxMap(reader, records, storedSize)
    storedSize -= reader.position - start
  }
  if (sparse !== undefined) checkMap(sparse, storedSize)

  const isDevice = type === 'char' || type === 'block'
  const time = pax('mtime')
  return {
    name,
    linkName: paxName('linkpath') ?? long.linkName ?? textAt(header, At.linkName),
    type,
    mode: numberAt(header, At.mode) & Mode.all,
    uid: count('uid', At.uid, MAX_ID),
    gid: count('gid', At.gid, MAX_ID),
    mtime: time === undefined ? { secs: clampSeconds(numberAt(header, At.mtime)), nsecs: 0 } : parseTime(time),
    major: isDevice ? count('SCHILY.devmajor', At.major, MAX_ID) : 0,
    minor: isDevice ? count('SCHILY.devminor', At.minor, MAX_ID) : 0,
    records,
    storedSize,
    sparse,
    unknownFlag: TYPES.has(flag) ? undefined : flag,
  }
}
