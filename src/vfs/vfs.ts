import { statfs } from 'node:fs/promises'
import type { Attributes, Owner } from '../attribs/attributes.js'
import { inherit } from '../attribs/posix-rules.js'
import type { Schema } from '../config/settings.js'
import { CidfsError } from '../errors.js'
import type { Loan } from '../ipld/loan.js'
import { DirNode } from '../mfs/directory.js'
import { create, createUnnamed, link, type RenameMode, reinstate, remove, rename } from '../mfs/entries.js'
import { FileNode } from '../mfs/file.js'
import { Node, now, type Stat } from '../mfs/node.js'
import { SymlinkNode } from '../mfs/symlink.js'
import type { Repo } from '../repo/repo.js'
import { blockUnit } from '../repo/system-calls.js'
import { FIRST_POSITION } from '../unixfs/directory.js'
import type { Name } from '../unixfs/name.js'
import type { DirectoryEntry, Entry, NewEntry, Space, StatChange } from './arguments.js'
import { InodeTable, type Location } from './inode-table.js'
import { readPage } from './listing.js'
import { NarrowNumbers } from './narrow-numbers.js'
import { OpenFile } from './open-file.js'
import { forfeit } from './privileges.js'
import { Readers } from './readers.js'
import { FOREVER_MS, type Inode, VirtualDirectory, VirtualSymlink } from './virtual.js'
import { getXattr, isSupportedXattr, listXattrs, type SetXattrOptions, setXattr } from './xattrs.js'

export interface VfsOptions {
  readonly repo: Repo
  readonly schema: Schema
  readonly commitAll?: (() => Promise<void>) | undefined
  readonly handOverAll?: (() => Promise<void>) | undefined
  /** Show every node as this user's. */
  readonly squashTo?: Owner | undefined
  /** Show inode numbers and directory offsets that fit in 32 bits. */
  readonly inode32?: boolean | undefined
  /** How many inodes the kernel may know before it is asked to forget some. */
  readonly maxInodes?: number | undefined
}

const attributesIn = (directory: DirNode, { type, mode, uid, gid, major, minor, umask }: NewEntry): Attributes =>
  inherit(directory.attributes, { type, mode, uid, gid, major, minor, mtime: now() }, umask)

/** POSIX operations by inode id, for one mount. It checks no permissions: the kernel does, from what `stat` says. */
export class Vfs {
  readonly table: InodeTable
  readonly schema: Schema
  /** Set by the driver: makes the kernel forget a name, and the listing that it is in. */
  onEntryChanged: ((directory: number, name: Name) => Promise<void>) | undefined
  /** Set by a driver whose kernel keeps attributes: makes it ask for them again. */
  onAttributesChanged: ((id: number) => void) | undefined
  /** Set by a driver that is not told of opens: picks the ids that some program may have open or mapped. */
  pickInUse: ((ids: readonly number[]) => Promise<number[]>) | undefined
  readonly #options: VfsOptions
  readonly #files = new Map<number, OpenFile>()
  readonly #readers = new Readers()
  readonly #narrow: { readonly inos: NarrowNumbers; readonly positions: NarrowNumbers } | undefined
  #lastHandle = 0
  #blockUnit: number | undefined

  /** Takes over the caller's hold on the root. */
  constructor(root: Inode, options: VfsOptions) {
    this.table = new InodeTable(root, options.maxInodes)
    this.schema = options.schema
    this.#options = options
    this.#narrow = options.inode32 ? { inos: new NarrowNumbers(), positions: new NarrowNumbers() } : undefined
  }

  async lookup(parent: number, name: Name): Promise<Entry | undefined> {
    const directory = this.#directory(parent)
    const inode = await directory.lookup(name)
    return inode && this.#entry(inode, directory instanceof DirNode ? undefined : { parent, name })
  }

  /** How long the kernel may remember the answer that `lookup` or `readdir` has just given for a name. */
  validMs(parent: number, name: Name): number {
    const directory = this.table.get(parent)
    return directory instanceof VirtualDirectory ? directory.validMs(name) : FOREVER_MS
  }

  /** Whether a listing changes only through this mount, or with `onEntryChanged`. */
  canCacheListing(id: number): boolean {
    return this.#directory(id) instanceof DirNode
  }

  /** Counts one more lookup of an id, and returns it. */
  retain(id: number): number {
    return this.table.remember(this.table.get(id).hold())
  }

  forget(id: number, lookups: number): void {
    const gone = this.table.forget(id, lookups)
    if (gone instanceof FileNode) this.#readers.close(gone)
  }

  getattr(id: number): Stat {
    return this.#stat(this.table.get(id))
  }

  async setattr(id: number, change: StatChange): Promise<Stat> {
    const node = this.#writable(id)
    if (change.size !== undefined) await this.#regularFile(node).truncate(change.size)
    const isRisky = (change.size ?? change.uid ?? change.gid) !== undefined || change.dropSetIds
    const drops = isRisky && !(node instanceof DirNode)
    await node.setAttributes(change, drops ? (stored) => forfeit(stored, change) : undefined)
    return this.#stat(node)
  }

  readlink(id: number): Name {
    const inode = this.table.get(id)
    if (inode instanceof SymlinkNode || inode instanceof VirtualSymlink) return inode.target
    throw new CidfsError('EINVAL', 'it is not a symlink')
  }

  /** mknod, mkdir, symlink, and the first half of creat. */
  async create(parent: number, name: Name, spec: NewEntry): Promise<Entry> {
    const directory = this.#writableDirectory(parent)
    const attributes = attributesIn(directory, spec)
    const { target } = spec
    return this.#entry(await create(directory, name, target === undefined ? attributes : { ...attributes, target }))
  }

  /** O_TMPFILE. `link` can name the file. */
  async createUnnamed(parent: number, spec: NewEntry): Promise<Entry> {
    const directory = this.#writableDirectory(parent)
    return this.#entry(await createUnnamed(directory, attributesIn(directory, spec)))
  }

  async link(id: number, parent: number, name: Name): Promise<Entry> {
    const directory = this.#writableDirectory(parent)
    const node = this.table.get(id)
    if (!(node instanceof Node)) throw new CidfsError('EXDEV', 'a hard link cannot leave its tree')
    await link(directory, name, node)
    return this.#entry(node.hold())
  }

  /** Takes back the `unlink` of a file that is still known by its id. */
  reinstate(id: number, parent: number, name: Name): Promise<void> {
    return reinstate(this.#writableDirectory(parent), name, this.#writable(id))
  }

  unlink(parent: number, name: Name): Promise<void> {
    return remove(this.#writableDirectory(parent), name, 'other')
  }

  rmdir(parent: number, name: Name): Promise<void> {
    return remove(this.#writableDirectory(parent), name, 'directory')
  }

  /** With `whiteout`, leaves an overlay's whiteout of that owner under the old name. */
  rename(
    parent: number,
    name: Name,
    newParent: number,
    newName: Name,
    mode: RenameMode,
    whiteout?: Owner,
  ): Promise<void> {
    return rename(this.#writableDirectory(parent), name, this.#writableDirectory(newParent), newName, mode, whiteout)
  }

  /** The entries after a position, without `.` and `..`, for as long as `fits` takes them. None means the end. */
  async readdir(id: number, after: number, fits: (name: Name) => boolean): Promise<DirectoryEntry[]> {
    const directory = this.#directory(id)
    const positions = this.#narrow?.positions
    const start = positions && after >= FIRST_POSITION ? positions.widen(after) : after
    if (start === undefined) throw new CidfsError('EINVAL', `no listing of this mount has had the offset ${after}`)
    return (await readPage(directory, start, fits)).map(({ name, position, inode }) => ({
      name,
      position: positions?.narrow(position) ?? position,
      ino: this.#shownIno(inode?.ino ?? directory.placeOf(name)),
      entry: inode && this.#entry(inode, directory instanceof DirNode ? undefined : { parent: id, name }),
    }))
  }

  /** The inode number for `..`. */
  parentIno(id: number): number {
    const inode = this.table.get(id)
    return this.#shownIno(((inode instanceof DirNode && inode.parent) || inode).ino)
  }

  readableFile(id: number): FileNode {
    return this.#regularFile(this.table.get(id))
  }

  writableFile(id: number): FileNode {
    const node = this.#regularFile(this.#writable(id))
    if (node.isSpecial) throw new CidfsError('EPERM', 'this file stands for a device, FIFO or socket')
    return node
  }

  /** For a driver that is not told of opens. Short only at the end of the file. The buffers must not be changed. */
  read(id: number, offset: number, length: number, loan?: Loan): Promise<Buffer[]> {
    return this.#readers.read(this.readableFile(id), offset, length, loan)
  }

  /** Returns a handle for `file` and `release`. */
  open(id: number, forWriting: boolean): number {
    const node = forWriting ? this.writableFile(id) : this.readableFile(id)
    this.#files.set(++this.#lastHandle, new OpenFile(node, forWriting))
    return this.#lastHandle
  }

  file(handle: number): OpenFile {
    const file = this.#files.get(handle)
    if (file === undefined) throw new CidfsError('EBADF', `handle ${handle} is not open`)
    return file
  }

  release(handle: number): void {
    this.file(handle).close()
    this.#files.delete(handle)
  }

  /** The files that may be open, and that no writable tree keeps: those being read, and those with no name left. */
  openFiles(): FileNode[] {
    const files = new Set([...Array.from(this.#files.values(), (file) => file.node), ...this.#readers.files()])
    for (const inode of this.table.inodes()) {
      if (inode instanceof FileNode && inode.linkCount === 0 && !inode.tree.isReadOnly) files.add(inode)
    }
    return [...files]
  }

  /** `openFiles`, and the read-only files that are open but idle. Finding those can cost the kernel its cache of the rest. */
  async filesInUse(): Promise<FileNode[]> {
    const { table } = this
    const isReadOnlyFile = (inode: Inode): boolean => inode instanceof FileNode && inode.tree.isReadOnly
    const known = [...table.inodes()].filter(isReadOnlyFile).flatMap((file) => table.idOf(file) ?? [])
    const used = known.length > 0 ? ((await this.pickInUse?.(known)) ?? []) : []
    const idle = used.filter((id) => table.has(id)).map((id) => table.get(id))
    return [...new Set([...this.openFiles(), ...idle.filter((inode) => inode instanceof FileNode)])]
  }

  /** Whether a program has one of the nodes open, or works in it. A directory goes after what is in it. */
  async usesAny(nodes: readonly Node[]): Promise<boolean> {
    return (await this.usedOf(nodes)).length > 0
  }

  /** Those of which that may be so. */
  async usedOf(nodes: readonly Node[]): Promise<Node[]> {
    const ids = nodes.map((node) => this.table.idOf(node))
    const known = ids.filter((id) => id !== undefined)
    const used = new Set<number | undefined>(known.length > 0 ? await this.pickInUse?.(known) : [])
    const open = new Set<Node>(Array.from(this.#files.values(), (file) => file.node))
    return nodes.filter((node, at) => open.has(node) || used.has(ids[at]))
  }

  /** Makes durable the whole tree that the inode is in. At the top of the mount, commits every tree. */
  async fsync(id: number): Promise<void> {
    const inode = this.table.get(id)
    if (inode instanceof FileNode) await inode.sync()
    else if (inode instanceof Node) await inode.tree.keeper?.sync()
    else await this.#options.commitAll?.()
  }

  supportsXattr(id: number, name: Name): boolean {
    return isSupportedXattr(this.table.get(id), name)
  }

  getxattr(id: number, name: Name): Promise<string | undefined> {
    return getXattr(this.table.get(id), name, this.#options.repo)
  }

  listxattr(id: number): Name[] {
    return listXattrs(this.table.get(id))
  }

  setxattr(id: number, name: Name, value: string, options: SetXattrOptions = {}): Promise<void> {
    return setXattr(this.#writable(id), name, value, options)
  }

  removexattr(id: number, name: Name): Promise<void> {
    return setXattr(this.#writable(id), name, undefined, { mustBe: 'present' })
  }

  /** umount(8) asks this first, and Linux tells nothing else of it, so it is the last chance to hand over the journals. */
  async statfs(): Promise<Space> {
    await this.#options.handOverAll?.()
    const { dir } = this.#options.repo.paths
    const { bsize, blocks, bfree, bavail } = await statfs(dir)
    this.#blockUnit ??= blockUnit(dir, bsize)
    return { unit: this.#blockUnit, blocks, free: bfree, available: bavail }
  }

  /** For a change that did not come through this mount. Once it settles, the mount shows the change. */
  async entryChanged(directory: DirNode, name: Name): Promise<void> {
    const id = this.table.idOf(directory)
    if (id !== undefined) await this.onEntryChanged?.(id, name)
  }

  /** The same for the attributes of nodes that stay, such as the link count of a file that lost a name. */
  attributesChanged(nodes: Iterable<Node>): void {
    for (const node of nodes) {
      const id = this.table.idOf(node)
      if (id !== undefined) this.onAttributesChanged?.(id)
    }
  }

  #entry(inode: Inode, location?: Location): Entry {
    return { stat: this.#stat(inode), id: this.table.remember(inode, location) }
  }

  #stat(inode: Inode): Stat {
    const stat = this.#narrow ? { ...inode.stat(), ino: this.#shownIno(inode.ino) } : inode.stat()
    const { squashTo } = this.#options
    return squashTo ? { ...stat, attributes: { ...stat.attributes, ...squashTo } } : stat
  }

  #shownIno(ino: number): number {
    return this.#narrow?.inos.narrow(ino) ?? ino
  }

  #directory(id: number): DirNode | VirtualDirectory {
    const inode = this.table.get(id)
    if (inode instanceof DirNode || inode instanceof VirtualDirectory) return inode
    throw new CidfsError('ENOTDIR', 'it is not a directory')
  }

  #regularFile(inode: Inode): FileNode {
    if (inode instanceof FileNode) return inode
    throw new CidfsError(inode.stat().attributes.type === 'directory' ? 'EISDIR' : 'EINVAL', 'it is not a regular file')
  }

  #writable(id: number): Node {
    const inode = this.table.get(id)
    if (inode instanceof Node && !inode.tree.isReadOnly) return inode
    throw new CidfsError('EROFS', 'only mfs/ and the keys in ipns/ can be written')
  }

  #writableDirectory(id: number): DirNode {
    const node = this.#writable(id)
    if (node instanceof DirNode) return node
    throw new CidfsError('ENOTDIR', 'it is not a directory')
  }
}
