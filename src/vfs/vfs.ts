import type { StatsFs } from 'node:fs'
import { statfs } from 'node:fs/promises'
import type { AttributeChange, NodeType, Owner } from '../attribs/attributes.js'
import { dropPrivileges, inherit } from '../attribs/posix-rules.js'
import type { Schema } from '../config/settings.js'
import { CidfsError } from '../errors.js'
import { DirNode } from '../mfs/directory.js'
import { create, link, type RenameMode, reinstate, remove, rename } from '../mfs/entries.js'
import { FileNode } from '../mfs/file.js'
import { Node, now, type Stat } from '../mfs/node.js'
import { SymlinkNode } from '../mfs/symlink.js'
import type { Repo } from '../repo/repo.js'
import type { Time } from '../unixfs/attrs.js'
import type { Name } from '../unixfs/name.js'
import { InodeTable } from './inode-table.js'
import { readPage } from './listing.js'
import { OpenFile } from './open-file.js'
import { FOREVER_MS, type Inode, VirtualDirectory, VirtualSymlink } from './virtual.js'
import { getXattr, isSupportedXattr, listXattrs, type SetXattrOptions, setXattr } from './xattrs.js'

/** A name's inode. Each one handed out counts a lookup, which the driver gives back with `forget`. */
export interface Entry {
  readonly id: number
  readonly stat: Stat
}

export interface DirectoryEntry {
  readonly name: Name
  /** Pass it to `readdir` to go on after this entry. */
  readonly position: number
  readonly ino: number
  /** Undefined if the child cannot be read just now. */
  readonly entry: Entry | undefined
}

export interface NewEntry extends Owner {
  readonly type: NodeType
  readonly mode: number
  /** Ignored under a default ACL. */
  readonly umask: number
  readonly major?: number
  readonly minor?: number
  readonly target?: Name
}

export interface StatChange extends AttributeChange {
  readonly atime?: Time | undefined
  readonly size?: number | undefined
  /** Clear setuid and setgid too. */
  readonly dropSetIds?: boolean
}

export interface VfsOptions {
  readonly repo: Repo
  readonly schema: Schema
  readonly commitAll?: (() => Promise<void>) | undefined
  /** Show every node as this user's. */
  readonly squashTo?: Owner | undefined
  /** Show inode numbers and directory offsets that fit in 32 bits. */
  readonly inode32?: boolean | undefined
}

/** POSIX operations by inode id, for one mount. It checks no permissions: the kernel does, from what `stat` says. */
export class Vfs {
  readonly table: InodeTable
  readonly schema: Schema
  /** Set by the driver: makes the kernel forget a name, and the listing that it is in. */
  onEntryChanged: ((directory: number, name: Name) => Promise<void>) | undefined
  readonly #options: VfsOptions
  readonly #files = new Map<number, OpenFile>()
  #lastHandle = 0

  /** Takes over the caller's hold on the root. */
  constructor(root: Inode, options: VfsOptions) {
    this.table = new InodeTable(root)
    this.schema = options.schema
    this.#options = options
  }

  async lookup(parent: number, name: Name): Promise<Entry | undefined> {
    const inode = await this.#directory(parent).lookup(name)
    return inode && this.#entry(inode)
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
    this.table.forget(id, lookups)
  }

  getattr(id: number): Stat {
    return this.#stat(this.table.get(id))
  }

  async setattr(id: number, change: StatChange): Promise<Stat> {
    const node = this.#writable(id)
    if (change.size !== undefined) await this.#regularFile(node).truncate(change.size)
    const isRisky = (change.size ?? change.uid ?? change.gid) !== undefined || change.dropSetIds
    const drops = isRisky && !(node instanceof DirNode)
    await node.setAttributes(change, drops ? (stored) => dropPrivileges(stored, change.dropSetIds ?? false) : undefined)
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
    const { type, mode, uid, gid, major, minor, target } = spec
    const attributes = inherit(directory.attributes, { type, mode, uid, gid, major, minor, mtime: now() }, spec.umask)
    directory.tree.claimSpace(name.length)
    return this.#entry(await create(directory, name, target === undefined ? attributes : { ...attributes, target }))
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

  rename(parent: number, name: Name, newParent: number, newName: Name, mode: RenameMode): Promise<void> {
    return rename(this.#writableDirectory(parent), name, this.#writableDirectory(newParent), newName, mode)
  }

  /** The entries after a position, without `.` and `..`, for as long as `fits` takes them. None means the end. */
  async readdir(id: number, after: number, fits: (name: Name) => boolean): Promise<DirectoryEntry[]> {
    const directory = this.#directory(id)
    return (await readPage(directory, after, fits)).map(({ name, position, inode }) => {
      return { name, position, ino: inode?.ino ?? directory.placeOf(name), entry: inode && this.#entry(inode) }
    })
  }

  /** The inode number for `..`. */
  parentIno(id: number): number {
    const inode = this.table.get(id)
    return ((inode instanceof DirNode && inode.parent) || inode).ino
  }

  /** Returns a handle for `file` and `release`. */
  open(id: number, forWriting: boolean): number {
    const node = this.#regularFile(forWriting ? this.#writable(id) : this.table.get(id))
    if (forWriting && node.isSpecial) throw new CidfsError('EPERM', 'this file stands for a device, FIFO or socket')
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

  openFiles(): FileNode[] {
    return [...new Set(Array.from(this.#files.values(), (file) => file.node))]
  }

  /** Commits the whole tree that the inode is in. At the top of the mount, commits every tree. */
  async fsync(id: number): Promise<void> {
    const inode = this.table.get(id)
    if (inode instanceof Node) await inode.tree.commit?.()
    else await this.#options.commitAll?.()
  }

  supportsXattr(id: number, name: Name): boolean {
    return isSupportedXattr(this.table.get(id), name)
  }

  getxattr(id: number, name: Name): Promise<string | undefined> {
    return getXattr(this.table.get(id), name, this.#options.repo.blocks.sync)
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

  /** That of the disk which holds the repo. */
  statfs(): Promise<StatsFs> {
    return statfs(this.#options.repo.paths.dir)
  }

  /** For a change that did not come through this mount. Once it settles, the mount shows the change. */
  async entryChanged(directory: DirNode, name: Name): Promise<void> {
    const id = this.table.idOf(directory)
    if (id !== undefined) await this.onEntryChanged?.(id, name)
  }

  #entry(inode: Inode): Entry {
    return { stat: this.#stat(inode), id: this.table.remember(inode) }
  }

  #stat(inode: Inode): Stat {
    const stat = inode.stat()
    const { squashTo } = this.#options
    return squashTo ? { ...stat, attributes: { ...stat.attributes, ...squashTo } } : stat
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
