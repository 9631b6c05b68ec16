import { decompress } from '../archive/compression/decompress.js'
import type { Progress } from '../archive/entry.js'
import type { Limits } from '../archive/limits.js'
import { batched, failureIn, type Input, readInput } from '../archive/local/streams.js'
import { storedEntries } from '../archive/stored-entries.js'
import { type Unpacked, Unpacker, type UnpackOptions } from '../archive/tar/unpacker.js'
import { writeTar } from '../archive/tar/write.js'
import type { Schema } from '../config/settings.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import { withPath } from '../session/locate.js'
import type { Session } from '../session/session.js'
import { isPosixName } from '../unixfs/name.js'
import { wholeTreeOptions } from './export-tree.js'
import { type Destination, importTree } from './import-tree.js'

/** Owns what stores no owner, so that an archive does not depend on who makes it. */
export const ROOT = { uid: 0, gid: 0 }

export interface ArchiveOptions extends Omit<Destination, 'name'>, Limits {
  /** `maximal` by default, whatever the session's settings say of mounts. */
  readonly attribs?: Schema | undefined
  readonly skipUnsupported?: boolean | undefined
}

export interface TarImportOptions extends ArchiveOptions {
  readonly progress?: Progress | undefined
}

export function unpackOptions(session: Session, options: ArchiveOptions): UnpackOptions {
  const { attribs = 'maximal', skipUnsupported, maxEntries, maxSize } = options
  return { ...session.treeOptions(), lens: { schema: attribs, user: ROOT }, skipUnsupported, maxEntries, maxSize }
}

/** Stores and pins the tree in a tar archive, plain or compressed with gzip, zstd, xz or bzip2. */
export async function importTar(session: Session, input: Input, options: TarImportOptions = {}): Promise<Unpacked> {
  let unpacked!: Unpacked
  await importTree(session, options, async () => {
    const keepAbsent = options.attribs === undefined
    const unpacker = await Unpacker.open({ ...unpackOptions(session, options), keepAbsent })
    await unpacker.unpack(decompress(readInput(input, options.progress))).catch((error) => {
      throw failureIn(input, error)
    })
    unpacked = await unpacker.finish()
    return unpacked.cid
  })
  return unpacked
}

/** Passes a tar archive of the tree to `write`, and returns the tree's CID. One CID always gives the same bytes. */
export function exportTar(
  session: Session,
  path: string,
  write: (chunks: AsyncIterable<Buffer>) => Promise<void>,
  { attribs = 'maximal' }: Pick<ArchiveOptions, 'attribs'> = {},
): Promise<Cid> {
  return withPath(session, path, async ({ cid, names }) => {
    const tree = { ...wholeTreeOptions(session, cid, attribs), lens: { schema: attribs, user: ROOT } }
    const [name = formatCid(cid)] = names.slice(-1).filter(isPosixName)
    await write(batched(writeTar(tree.dag, storedEntries(tree, cid), name)))
    return cid
  })
}
