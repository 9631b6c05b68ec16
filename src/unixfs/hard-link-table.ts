// Where a directory keeps its table of hard links: among its attributes, or when large in a hidden entry.
import { CidfsError, messageOf } from '../errors.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import { Reader, tag, Wire } from '../ipld/protobuf.js'
import { pacer } from '../ipld/scheduling.js'
import type { Dag } from './dag.js'
import { findLink } from './directory.js'
import { readWhole } from './file-reader.js'
import { type Name, nameToBytes } from './name.js'
import { loadNode, type StoredDirectory } from './node.js'

export const MAX_INLINE_TABLE_BYTES = 64 * 1024
/** Of one file. */
export const MAX_LINKS = 65_000
export const TABLE_ENTRY = '.cidfs-hard-links'

export interface TableLimits {
  readonly mebibytes: number
  /** Of the names in a table, and the directories on the way to them. */
  readonly names: number
}

const LIMITS: TableLimits = { mebibytes: 64, names: 1_000_000 }
/** Format 1 counted no names, but a heap holds no more than these. */
const FORMAT_1_LIMITS: TableLimits = { mebibytes: 256, names: 8_000_000 }

/** Those of a stored table, or with none given, those that edits must keep to. */
export const tableLimits = ({ store }: Dag, table?: Cid): TableLimits =>
  store.mayBeFormat1?.(table) ? FORMAT_1_LIMITS : LIMITS

const RECORD = tag(7, Wire.bytes)
const PATH = tag(1, Wire.bytes)

/** The table is malformed, past a limit or lost. Unlike a remote that is away, that will not change by itself. */
export class UnusableTable extends CidfsError {
  constructor({ cid }: StoredDirectory, reason: string) {
    super('EIO', `the table of hard links in ${formatCid(cid)} cannot be used: ${reason}`)
  }
}

export class LostTable extends UnusableTable {
  constructor(directory: StoredDirectory) {
    super(directory, 'a block of it is damaged or missing, and a `touch` of the directory drops it')
  }
}

/** Whether a failure to read a part of a directory means damage, and not a remote or a disk that may answer later. */
export const isPartLost = (dag: Dag, directory: StoredDirectory, error: unknown): boolean =>
  error instanceof CidfsError &&
  error.cause === undefined &&
  ['EIO', 'ETIMEDOUT'].includes(error.code) &&
  dag.store.isOwn?.(directory.cid) === true

export function hasHardLinks({ attrs: { posix } }: StoredDirectory): boolean {
  return (posix?.hardLinks ?? posix?.hardLinksEntry) !== undefined
}

/** The paths of each record, as stored. Nothing says that they are valid, or agree with the entries. */
export async function loadHardLinks(dag: Dag, directory: StoredDirectory): Promise<Name[][]> {
  return (await loadTable(dag, directory)).records
}

/** The same, with the limits that apply to it. */
export async function loadTable(
  dag: Dag,
  directory: StoredDirectory,
): Promise<{ records: Name[][]; limits: TableLimits }> {
  const { bytes, limits } = await readTable(dag, directory).catch((error) => {
    if (error instanceof UnusableTable || !isPartLost(dag, directory, error)) throw error
    throw new LostTable(directory)
  })
  try {
    return { records: await decodeTable(new Reader(bytes), limits), limits }
  } catch (error) {
    throw new UnusableTable(directory, messageOf(error))
  }
}

async function readTable(dag: Dag, directory: StoredDirectory): Promise<{ bytes: Buffer; limits: TableLimits }> {
  const { hardLinks = '', hardLinksEntry } = directory.attrs.posix ?? {}
  const link = hardLinksEntry === undefined ? undefined : await findLink(dag, directory, hardLinksEntry)
  if (link === undefined) return { bytes: nameToBytes(hardLinks), limits: LIMITS }
  const file = await loadNode(dag, link.cid)
  const limits = tableLimits(dag, link.cid)
  if (file.type !== 'file' || file.content.size > limits.mebibytes * 2 ** 20) {
    throw new UnusableTable(directory, `it is not a file of at most ${limits.mebibytes} MiB`)
  }
  return { bytes: await readWhole(dag, file.content), limits }
}

async function decodeTable(table: Reader, limits: TableLimits): Promise<Name[][]> {
  const pace = pacer()
  const records: Name[][] = []
  for (let names = 0; !table.done; ) {
    if (table.varint() !== RECORD) throw new Error('it holds something else')
    const paths = decodeRecord(table.message())
    names += Math.max(paths.length, 1)
    if (names > limits.names) throw new Error(`it lists more than ${limits.names} names`)
    records.push(paths)
    const pause = pace()
    if (pause) await pause
  }
  return records
}

function decodeRecord(record: Reader): Name[] {
  const paths: Name[] = []
  for (let fields = 1; !record.done; fields++) {
    if (fields > MAX_LINKS) throw new Error(`it gives a file more than ${MAX_LINKS} names`)
    const start = record.at
    const field = record.varint()
    if (field === PATH) paths.push(record.byteString())
    else record.unknown(field, start)
  }
  return paths
}
