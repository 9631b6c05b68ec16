import { setTimeout as sleep } from 'node:timers/promises'
import { currentUser, Mode, type NodeType, type Owner, TYPE_BITS, typeOfMode } from '../../attribs/attributes.js'
import { CidfsError, type Errno } from '../../errors.js'
import { now } from '../../mfs/node.js'
import type { Time } from '../../unixfs/attrs.js'
import { MAX_NAME_BYTES, MAX_TARGET_BYTES, type Name, quoteName } from '../../unixfs/name.js'
import type { NewEntry, StatChange } from '../../vfs/arguments.js'
import { IO_BYTES } from '../../vfs/sizes.js'
import type { Vfs } from '../../vfs/vfs.js'
import type { DirectoryRow, FileStat, Timespec, VolumeStat } from './library.js'
import { type Opened, OpenFiles } from './open-files.js'
import { PathXattrs } from './path-xattrs.js'
import { type Path, Paths, splitPath } from './paths.js'
import type { Platform } from './platform.js'
import { isHiddenName } from './removed-files.js'

/** How long the kernel may remember a name. libfuse has one figure for all, and no way to take it back. */
export const CACHE_MS = 250
/** The kernel counts from when it gets the answer, in clock ticks. */
const CACHE_SLACK_MS = 50
/** The least that the kernel asks for, and the size of a `fuse_dirent` around its name. */
const Listing = { pageBytes: 4096, direntBytes: 24, alignment: 8 } as const
/** As the nanoseconds of a time. Linux and macOS differ, and fuse-napi hands over Linux's on both. */
const UTIME = { now: 2 ** 30 - 1, omit: 2 ** 30 - 2 } as const
const UNCHANGED_ID = 0xffffffff

/** Who made a call, if the library tells. */
export type Caller = Owner | undefined

/** libfuse's calls by path, answered by a Vfs. The kernel has checked permissions and applied the umask. */
export class Adapter {
  readonly files: OpenFiles
  readonly xattrs: PathXattrs
  readonly #vfs: Vfs
  readonly #paths: Paths
  readonly #platform: Platform
  readonly #allowOther: boolean
  readonly #mounter = currentUser()
  #lastStatAt = -Infinity

  constructor(vfs: Vfs, platform: Platform, allowOther: boolean) {
    this.#vfs = vfs
    this.#platform = platform
    this.#allowOther = allowOther
    this.#paths = new Paths(vfs)
    this.files = new OpenFiles(vfs, this.#paths, platform)
    this.xattrs = new PathXattrs(vfs, this.#paths, platform)
  }

  /** After a change that did not come through the mount. Settles when the kernel has forgotten what it knew. */
  async outlastCaches(): Promise<void> {
    this.files.distrustCache()
    const remaining = this.#lastStatAt + CACHE_MS + CACHE_SLACK_MS - performance.now()
    if (remaining > 0) await sleep(remaining)
  }

  isRoot(caller: Caller): boolean {
    return (caller ?? (this.#allowOther ? undefined : this.#mounter))?.uid === 0
  }

  async getattr(path: Path): Promise<FileStat | Errno> {
    const id = await this.#paths.find(path)
    const [, name] = splitPath(path)
    if (id === undefined) {
      this.#paths.removed.noteAbsent(name)
      return 'ENOENT'
    }
    const stat = this.#stat(id, name)
    this.#vfs.forget(id, 1)
    return stat
  }

  fgetattr(path: Path, handle: number): FileStat {
    return this.#stat(this.files.idOf(handle), splitPath(path)[1])
  }

  readlink(path: Path): Promise<Name> {
    return this.#paths.at(path, (id) => {
      const target = this.#vfs.readlink(id)
      if (target.length > MAX_TARGET_BYTES) throw new CidfsError('ENAMETOOLONG', 'the symlink is too long')
      return target
    })
  }

  /** One page of the entries after a position. None means the end. */
  readdir(path: Path, after: number): Promise<DirectoryRow[]> {
    let room: number = Listing.pageBytes
    const fits = (name: Name): boolean => {
      room -= Math.ceil((Listing.direntBytes + name.length) / Listing.alignment) * Listing.alignment
      return room >= 0
    }
    return this.#paths.at(path, async (id) => {
      const rows = [
        { name: '.', position: 1, ino: this.#vfs.getattr(id).ino, mode: TYPE_BITS.directory },
        { name: '..', position: 2, ino: this.#vfs.parentIno(id), mode: TYPE_BITS.directory },
      ].filter(({ name, position }) => position > after && fits(name))
      for (const { name, position, ino, entry } of await this.#vfs.readdir(id, after, fits)) {
        rows.push({ name, position, ino, mode: entry ? TYPE_BITS[entry.stat.attributes.type] : 0 })
        if (entry) this.#vfs.forget(entry.id, 1)
      }
      return rows
    })
  }

  async statfs(): Promise<VolumeStat> {
    const { blocks, free: bfree, available: bavail, unit: bsize } = await this.#vfs.statfs()
    // There is no table of inodes: a file needs only space.
    const inodes = { files: blocks, ffree: bavail, favail: bavail }
    return { bsize, frsize: bsize, blocks, bfree, bavail, ...inodes, namemax: MAX_NAME_BYTES }
  }

  open(path: Path, flags: number): Promise<Opened> {
    return this.#paths.at(path, (id) => this.files.open(id, path, flags))
  }

  create(path: Path, mode: number, flags: number, caller: Caller): Promise<Opened> {
    return this.#make(path, this.#spec('file', mode, caller), (id) => this.files.open(id, path, flags))
  }

  mknod(path: Path, mode: number, device: number, caller: Caller): Promise<void> {
    const spec = { ...this.#spec(typeOfMode(mode), mode, caller), ...this.#platform.decodeDevice(device) }
    return this.#make(path, spec, () => {})
  }

  mkdir(path: Path, mode: number, caller: Caller): Promise<void> {
    return this.#make(path, this.#spec('directory', mode, caller), () => {})
  }

  symlink(target: Name, path: Path, caller: Caller): Promise<void> {
    return this.#make(path, { ...this.#spec('symlink', Mode.permissions, caller), target }, () => {})
  }

  link(existing: Path, path: Path): Promise<void> {
    return this.#paths.at(existing, async (id) => {
      await this.#paths.inParent(path, (parent, name) => this.#vfs.link(id, parent, name))
      this.#vfs.forget(id, 1)
      this.files.distrustCache(this.#vfs.table.get(id).ino)
    })
  }

  async unlink(path: Path): Promise<void> {
    if (this.#paths.removed.unlink(splitPath(path)[1])) return
    await this.#paths.inParent(path, (parent, name) => this.#vfs.unlink(parent, name))
  }

  rmdir(path: Path): Promise<void> {
    return this.#replaceDirectory(path, () =>
      this.#paths.inParent(path, (parent, name) => this.#vfs.rmdir(parent, name)),
    )
  }

  async rename(from: Path, to: Path, flags: number): Promise<void> {
    const mode = this.#platform.renameModes.get(flags)
    if (mode === undefined) throw new CidfsError('EINVAL', `rename has no flags ${flags}`)
    const { removed } = this.#paths
    await this.#paths.inParent(from, (parent, name) =>
      this.#paths.inParent(to, async (newParent, newName) => {
        const mayBeHiding = parent === newParent && isHiddenName(newName) && !isHiddenName(name)
        if (mayBeHiding && (await this.#paths.at(from, (id) => this.files.isOpen(id)))) {
          return this.#paths.at(from, (id) => removed.hide(id, parent, name, newName))
        }
        const move = (): Promise<void> => this.#vfs.rename(parent, name, newParent, newName, mode)
        try {
          await (mode === 'replace' ? this.#replaceDirectory(to, move) : move())
        } catch (error) {
          await removed.undoHiding(newParent, newName)
          throw error
        }
        removed.noteAbsent(newName)
      }),
    )
  }

  chmod(path: Path, mode: number): Promise<void> {
    return this.#change(path, { mode: mode & Mode.all })
  }

  chown(path: Path, uid: number, gid: number): Promise<void> {
    const given = (id: number): number | undefined => (id === UNCHANGED_ID ? undefined : id)
    return this.#change(path, { uid: given(uid), gid: given(gid) })
  }

  utimens(path: Path, atime: Timespec, mtime: Timespec): Promise<void> {
    const given = ({ seconds, nanoseconds }: Timespec): Time | undefined => {
      if (nanoseconds === UTIME.omit) return undefined
      return nanoseconds === UTIME.now ? now() : { secs: Number(seconds), nsecs: nanoseconds }
    }
    return this.#change(path, { atime: given(atime), mtime: given(mtime) })
  }

  truncate(path: Path, size: number): Promise<void> {
    return this.#change(path, { size })
  }

  async ftruncate(handle: number, size: number): Promise<void> {
    await this.#vfs.setattr(this.files.idOf(handle), { size })
  }

  fsyncdir(path: Path): Promise<void> {
    return this.#paths.at(path, (id) => this.#vfs.fsync(id))
  }

  async #change(path: Path, change: StatChange): Promise<void> {
    await this.#paths.at(path, (id) => this.#vfs.setattr(id, change))
  }

  #spec(type: NodeType, mode: number, caller: Caller): NewEntry {
    // What an unknown user makes becomes the mounter's, and so must not run with the mounter's rights.
    const refused = caller === undefined && this.#allowOther ? Mode.setuid | Mode.setgid : 0
    const { uid, gid } = caller ?? this.#mounter
    return { type, mode: mode & Mode.all & ~refused, umask: 0, uid, gid }
  }

  #make<T>(path: Path, spec: NewEntry, use: (id: number) => T | Promise<T>): Promise<T> {
    return this.#paths.inParent(path, async (parent, name) => {
      if (this.#platform.isClutter(name)) throw new CidfsError('EPERM', `${quoteName(name)} is not made on this mount`)
      const { id } = await this.#vfs.create(parent, name, spec)
      try {
        return await use(id)
      } finally {
        this.#vfs.forget(id, 1)
      }
    })
  }

  /** Runs what removes the directory at a path, if there is one. libfuse could not reach a removed file without it. */
  async #replaceDirectory(path: Path, remove: () => Promise<void>): Promise<void> {
    const id = await this.#paths.find(path)
    if (id === undefined) return remove()
    try {
      if (this.#paths.removed.hasAnyIn(id)) {
        throw new CidfsError('ENOTEMPTY', `a file that was removed from ${quoteName(path)} is still open`)
      }
      await remove()
      this.#paths.letGo(id)
    } finally {
      this.#vfs.forget(id, 1)
    }
  }

  #stat(id: number, name: Name): FileStat {
    const { attributes, ino, size, blocks, nlink, atime, mtime, ctime } = this.#vfs.getattr(id)
    const timespec = ({ secs, nsecs }: Time): Timespec => ({ seconds: secs, nanoseconds: nsecs })
    this.#lastStatAt = performance.now()
    return {
      ino,
      mode: TYPE_BITS[attributes.type] | attributes.mode,
      // libfuse takes one off for a hidden name.
      nlink: this.#paths.removed.idOf(name) === undefined ? nlink : nlink + 1,
      uid: attributes.uid,
      gid: attributes.gid,
      rdev: this.#platform.encodeDevice(attributes.major ?? 0, attributes.minor ?? 0),
      size,
      blksize: IO_BYTES,
      blocks,
      atime: timespec(atime),
      mtime: timespec(mtime),
      ctime: timespec(ctime),
    }
  }
}
