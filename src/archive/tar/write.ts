import { CidfsError, during } from '../../errors.js'
import type { Dag } from '../../unixfs/dag.js'
import { streamRange } from '../../unixfs/file-reader.js'
import { compareNames, type Name, nameToBytes } from '../../unixfs/name.js'
import type { Chunks } from '../byte-reader.js'
import { type Entry, quotePath } from '../entry.js'
import { At, BLOCK_BYTES, Flag, fitsOctal, paddingAfter, setChecksum, setNumber, USTAR, ZERO_BLOCK } from './header.js'
import { formatRecord, formatRemark, formatTime, type PaxRecord, xattrRecord } from './pax.js'

const TEXTS = ['name', 'linkName', 'flag'] as const
const NUMBERS = ['mode', 'uid', 'gid', 'size', 'mtime', 'major', 'minor'] as const

type Fields = { readonly [key in (typeof TEXTS)[number]]?: Name } & {
  readonly [key in (typeof NUMBERS)[number]]?: number | undefined
}

const PAX_HEADER = { name: './PaxHeader', flag: Flag.pax, mode: 0o644 }

/**
 * A POSIX (PAX) archive, whose bytes depend on the entries alone. A directory at the top is `./`, and anything else
 * there is named `topName`. With `nameTop`, a directory is named that too, and no member starts with `./`.
 */
export async function* writeTar(
  dag: Dag,
  entries: AsyncIterable<Entry>,
  topName: Name,
  { nameTop = false } = {},
): AsyncGenerator<Buffer> {
  const memberName = (path: readonly Name[]): Name => [nameTop ? topName : '.', ...path].join('/')
  for await (const entry of entries) {
    const path = entry.path.length === 0 && entry.type !== 'directory' && !nameTop ? [topName] : entry.path
    const content = entry.linkTo ? undefined : entry.content
    try {
      yield* headersOf({ ...entry, path, content }, memberName)
      if (content === undefined) continue
      yield* streamRange(dag, content)
    } catch (error) {
      throw during(`cannot export ${quotePath(path)}`, error)
    }
    yield ZERO_BLOCK.subarray(0, paddingAfter(content.size))
  }
  yield* [ZERO_BLOCK, ZERO_BLOCK]
}

/** An archive of plain files, all of root's and with time 0. */
export async function* writeTarOfFiles(
  files: ReadonlyMap<Name, { size: number; read(): Chunks }>,
): AsyncGenerator<Uint8Array> {
  for (const [name, file] of files) {
    yield headerOf({ name, flag: Flag.file, mode: 0o644, size: file.size })
    yield* file.read()
    yield ZERO_BLOCK.subarray(0, paddingAfter(file.size))
  }
  yield* [ZERO_BLOCK, ZERO_BLOCK]
}

function headersOf(entry: Entry, memberName: (path: readonly Name[]) => Name): Buffer[] {
  const { type, mode, uid, gid, mtime, major, minor, linkTo, target = '', absent = [] } = entry
  if (type === 'symlink' && (target === '' || target.includes('\0'))) {
    throw new CidfsError('EINVAL', 'its target is empty or holds a NUL')
  }
  const name = memberName(entry.path) + (type === 'directory' ? '/' : '')
  const linkName = linkTo ? memberName(linkTo) : target
  const flag = linkTo ? Flag.hardLink : Flag[type === 'socket' ? 'file' : type]
  const fields = { name, linkName, flag, mode, uid, gid, size: entry.content?.size ?? 0, mtime: mtime.secs }

  const records: PaxRecord[] = []
  if (name.length > At.name[1]) records.push(['path', name])
  if (linkName.length > At.linkName[1]) records.push(['linkpath', linkName])
  for (const key of ['uid', 'gid', 'size'] as const) {
    if (!fitsOctal(At[key], fields[key])) records.push([key, String(fields[key])])
  }
  if (mtime.nsecs !== 0 || !fitsOctal(At.mtime, mtime.secs)) records.push(['mtime', formatTime(mtime)])
  if (linkTo === undefined) {
    records.push(...[...(entry.xattrs ?? [])].sort(([a], [b]) => compareNames(a, b)).map(xattrRecord))
    const remark = formatRemark({ absent, isSocket: type === 'socket' })
    if (remark !== undefined) records.push(['comment', remark])
  }
  const header = headerOf({ ...fields, major, minor })
  if (records.length === 0) return [header]
  const pax = nameToBytes(records.map(formatRecord).join(''))
  return [headerOf({ ...PAX_HEADER, size: pax.length }), pax, ZERO_BLOCK.subarray(0, paddingAfter(pax.length)), header]
}

function headerOf(fields: Fields): Buffer {
  const block = Buffer.alloc(BLOCK_BYTES)
  for (const key of TEXTS) block.write(fields[key] ?? '', At[key][0], At[key][1], 'latin1')
  for (const key of NUMBERS) setNumber(block, At[key], fields[key] ?? 0)
  block.write(USTAR.magic, At.magic[0], 'latin1')
  block.write(USTAR.version, At.version[0], 'latin1')
  setChecksum(block)
  return block
}
