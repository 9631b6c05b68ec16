import { basename, resolve } from 'node:path'
import type { Chunks } from '../archive/byte-reader.js'
import { DepthFirstBuilder } from '../archive/depth-first-builder.js'
import type { Progress } from '../archive/entry.js'
import { type LocalEntry, localEntries } from '../archive/local/read-tree.js'
import { type Input, readInput } from '../archive/local/streams.js'
import { EPOCH } from '../attribs/attributes.js'
import { isMediaType } from '../attribs/media-type.js'
import { canHoldXattr, MIME_TYPE_XATTR } from '../attribs/xattrs.js'
import type { Schema } from '../config/settings.js'
import { CidfsError } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import type { TreeOptions } from '../mfs/tree.js'
import type { Session } from '../session/session.js'
import { writeContent } from '../unixfs/file-writer.js'
import { nameFromText } from '../unixfs/name.js'
import { type Destination, importTree } from './import-tree.js'

export interface AddOptions extends Omit<Destination, 'name'> {
  /** By default the session's, or else `common`. */
  readonly attribs?: Schema | undefined
  /** Stored on every regular file as `user.mime_type`. */
  readonly mime?: string | undefined
  readonly skipUnsupported?: boolean | undefined
  readonly progress?: Progress | undefined
}

/** Stores and pins a local tree, or a stream as a file with no attributes. */
export async function addLocal(session: Session, local: Input, options: AddOptions = {}): Promise<Cid> {
  const { mime, skipUnsupported, progress } = options
  const tree = session.treeOptions(options.attribs)
  if (mime !== undefined) checkMime(mime, tree.lens.schema)
  const isPath = typeof local === 'string'
  const name = (isPath && nameFromText(basename(resolve(local)))) || undefined
  return importTree(session, { ...options, name }, async () => {
    const builder = await DepthFirstBuilder.open({ ...tree, skipUnsupported })
    const entries = isPath
      ? localEntries(
          { ...tree, progress, repoDir: session.repo.paths.dir, sync: session.repo.blocks.sync },
          nameFromText(local),
        )
      : [await streamEntry(tree, readInput(local, progress))]
    for await (const entry of entries) {
      const isTyped = mime !== undefined && entry.type === 'file'
      await builder.add(
        isTyped ? { ...entry, xattrs: new Map(entry.xattrs).set(MIME_TYPE_XATTR, mime) } : entry,
        entry.isLinked,
      )
    }
    return builder.finish()
  })
}

function checkMime(mime: string, schema: Schema): void {
  if (!isMediaType(mime)) {
    throw new CidfsError('EINVAL', `${JSON.stringify(mime)} is not a media type, such as text/html`)
  }
  if (!canHoldXattr(schema, MIME_TYPE_XATTR)) {
    throw new CidfsError('ENOTSUP', `the ${schema} schema cannot hold a media type; use --attribs common`)
  }
}

async function streamEntry({ dag, profile, lens }: TreeOptions, chunks: Chunks): Promise<LocalEntry> {
  const content = await writeContent(dag, profile, chunks)
  return {
    path: [],
    type: 'file',
    mode: 0o644,
    mtime: EPOCH,
    ...lens.user,
    absent: ['mode', 'mtime', 'owner'],
    content,
    isLinked: false,
  }
}
