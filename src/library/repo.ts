import { storeAttributes } from '../attribs/schema.js'
import { CidfsError } from '../errors.js'
import { formatCid } from '../ipld/cid.js'
import { now } from '../mfs/node.js'
import { describeNode, type PathStat, withNode } from '../operations/describe.js'
import { parseTarget, withPath } from '../session/locate.js'
import { askOwner } from '../session/owner-methods.js'
import { Session } from '../session/session.js'
import { listEntries } from '../unixfs/directory.js'
import { writeContent } from '../unixfs/file-writer.js'
import { isPosixName, nameToBytes, nameToText, quoteName } from '../unixfs/name.js'
import { isDirectory, loadNode, putFile } from '../unixfs/node.js'
import { type Blockstore, openBlockstore } from './blockstore.js'
import { type File, openFile } from './file.js'
import { type HistoryCalls, historyCalls } from './history.js'
import { holdPath } from './hold.js'
import {
  type AddOptions,
  checkSchema,
  type ImageOptions,
  logOf,
  type RepoOptions,
  sessionOptionsOf,
  type TarOptions,
  type WriteOptions,
} from './options.js'

type Data = string | Uint8Array | AsyncIterable<Uint8Array>

export interface Entry {
  /** Bytes that are not UTF-8 are U+FFFD here. */
  readonly name: string
  readonly nameBytes: Uint8Array
  readonly cid: string
}

/** The tree's CID, and the paths in it that can give a program power. */
export interface Imported {
  readonly cid: string
  readonly setuid: readonly string[]
  readonly setgid: readonly string[]
  readonly capabilities: readonly string[]
  readonly devices: readonly string[]
}

export interface ImportedImage extends Imported {
  /** The CID of the stored image: a directory that holds config.json and rootfs/. */
  readonly image: string
  readonly name: string
  /** The image's configuration document. */
  readonly config: Readonly<Record<string, unknown>>
}

/**
 * An open repo. Paths are those of the command line. Every method works beside a running mount; an edit is durable,
 * and shows in that mount, by the time it returns. An edit makes missing parent directories.
 */
export interface Repo extends HistoryCalls {
  /** The CID that a path leads to. Symlinks are not followed. */
  resolve(path: string): Promise<string>
  stat(path: string): Promise<PathStat>
  /** Streams a directory's entries, in no order, without loading them. */
  list(path: string): AsyncIterable<Entry>
  open(path: string): Promise<File>

  /** Stores a file with mode 0644, as this user's, and returns its CID. */
  write(path: string, data: Data, options?: WriteOptions): Promise<string>
  /** A directory that is there already is no error. */
  mkdir(path: string): Promise<void>
  /** Puts any tree in place in constant time, and returns its CID. */
  copy(from: string, to: string, options?: WriteOptions): Promise<string>
  /** Atomic, within one writable tree. With `force` it replaces what rename(2) would. */
  rename(from: string, to: string, options?: WriteOptions): Promise<void>
  /** Removes an entry with all below it. */
  remove(path: string): Promise<void>

  /** Stores and pins a local file or tree, and returns its CID. */
  add(local: string, options?: AddOptions): Promise<string>
  /** Stores and pins the tree in an archive, given by its local path or its bytes. */
  importTar(archive: string | AsyncIterable<Uint8Array>, options?: TarOptions): Promise<Imported>
  /** Stores and names an image, and pins its root filesystem. `source` is as for `cidfs image import`. */
  importImage(source: string, options?: ImageOptions): Promise<ImportedImage>

  /** Single blocks, for libraries that take an `interface-blockstore`. */
  readonly blockstore: Blockstore

  /** Closes the open files too. Wait for other calls first. */
  close(): Promise<void>
}

/** Creates the repo on first use. */
export async function openRepo(options: RepoOptions = {}): Promise<Repo> {
  const opened = await Session.open(sessionOptionsOf(options), logOf(options))
  const openFiles = new Set<File>()
  let closing: Promise<void> | undefined
  const session = (): Session => {
    if (closing) throw new CidfsError('EBADF', 'the repo has been closed')
    return opened
  }
  const { blockstore, release } = openBlockstore(session)
  const withAttribs = <O extends AddOptions>(given: O): O => checkSchema({ attribs: options.attribs, ...given })

  return {
    ...historyCalls(session),
    resolve: async (path) => withPath(session(), path, async ({ cid }) => formatCid(cid)),
    stat: async (path) => withNode(session(), path, describeNode),
    open: async (path) => openFile(session(), path, openFiles),
    async *list(path) {
      yield* list(session(), path)
    },

    write: async (path, data, { force = false } = {}) => write(session(), path, data, force),
    mkdir: async (path) => void (await askOwner(session(), 'makeDirectory', parseTarget(path))),
    copy: async (from, to, { force = false } = {}) =>
      withPath(session(), from, async ({ cid, names }) => {
        await loadNode(opened.dag, cid)
        await askOwner(opened, 'graft', { ...parseTarget(to, names.at(-1) ?? formatCid(cid)), cid, replace: force })
        return formatCid(cid)
      }),
    async rename(from, to, { force = false } = {}) {
      const source = parseTarget(from)
      await askOwner(session(), 'rename', { from: source, to: parseTarget(to, source.names.at(-1)), replace: force })
    },
    remove: async (path) => void (await askOwner(session(), 'remove', parseTarget(path))),

    async add(local, given = {}) {
      return formatCid(await (await import('../operations/add.js')).addLocal(session(), local, withAttribs(given)))
    },
    async importTar(archive, given = {}) {
      const input = typeof archive === 'string' ? archive : copiesOf(archive)
      const imported = await (await import('../operations/tar.js')).importTar(session(), input, withAttribs(given))
      return { ...imported, cid: formatCid(imported.cid) }
    },
    async importImage(source, given = {}) {
      const imported = await (await import('../operations/image.js')).importImage(session(), source, withAttribs(given))
      return { ...imported, cid: formatCid(imported.cid) }
    },

    blockstore,

    close() {
      closing ??= Promise.all([release(), ...Array.from(openFiles, (file) => file.close())]).then(() => opened.close())
      return closing
    },
  }
}

async function* list(session: Session, path: string): AsyncGenerator<Entry> {
  const { node, release } = await holdPath(session, path)
  try {
    if (!isDirectory(node)) throw new CidfsError('ENOTDIR', `${JSON.stringify(path)} is not a directory`)
    for await (const { name, cid } of listEntries(session.dag, node)) {
      if (isPosixName(name)) yield { name: nameToText(name), nameBytes: nameToBytes(name), cid: formatCid(cid) }
      else session.log.warn(`${quoteName(name)} in ${JSON.stringify(path)} is not listed: POSIX cannot name it`)
    }
  } finally {
    await release()
  }
}

async function write(session: Session, path: string, data: Data, replace: boolean): Promise<string> {
  const target = parseTarget(path)
  const { dag, profile, lens } = session.treeOptions()
  return session.repo.blocks.withLease(async () => {
    const content = await writeContent(dag, profile, copiesOf(data))
    const attrs = storeAttributes(lens.schema, { type: 'file', mode: 0o644, mtime: now(), ...lens.user })
    const { cid } = await putFile(dag, profile, content, attrs)
    await askOwner(session, 'graft', { ...target, cid, replace })
    return formatCid(cid)
  })
}

/** The store keeps the buffers that it is given, and a caller may use its own again. */
async function* copiesOf(data: Data): AsyncGenerator<Buffer> {
  for await (const piece of typeof data === 'string' || data instanceof Uint8Array ? [data] : data)
    yield Buffer.from(piece)
}
