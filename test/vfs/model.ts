// The same operations on a plain directory and on a Vfs. Each throws where the system call would fail.
import { execFileSync } from 'node:child_process'
import * as fs from 'node:fs'
import { join } from 'node:path'
import { Owner } from '../../src/session/owner.js'
import { ownerMethods } from '../../src/session/owner-methods.js'
import { Session } from '../../src/session/session.js'
import { ROOT_ID } from '../../src/vfs/inode-table.js'
import { Vfs } from '../../src/vfs/vfs.js'

const { O_RDWR, O_CREAT, O_NOFOLLOW } = fs.constants
const refuse = (code) => {
  throw Object.assign(new Error(code), { code })
}

export class PlainDirectory {
  constructor(root) {
    this.root = root
    fs.mkdirSync(root, { recursive: true })
    fs.chmodSync(root, 0o755)
  }

  at = (path) => join(this.root, ...path)
  mkdir = (path) => fs.mkdirSync(this.at(path), 0o700)
  symlink = (path) => fs.symlinkSync('nowhere', this.at(path))
  link = (from, to) => fs.linkSync(this.at(from), this.at(to))
  unlink = (path) => fs.unlinkSync(this.at(path))
  rmdir = (path) => fs.rmdirSync(this.at(path))
  rename = (from, to) => fs.renameSync(this.at(from), this.at(to))
  open = (path) => fs.openSync(this.at(path), O_RDWR | O_CREAT | O_NOFOLLOW, 0o600)
  close = (fd) => fs.closeSync(fd)
  chmod = (fd, mode) => fs.fchmodSync(fd, mode)
  truncate = (fd, size) => fs.ftruncateSync(fd, size)
  write = (fd, offset, bytes) => void fs.writeSync(fd, bytes, 0, bytes.length, offset)
  copy = (from, to, source, target, length) => this.write(to, target, this.read(from).subarray(source, source + length))
  setTime = (path) => fs.lutimesSync(this.at(path), 1, 1)
  removeTree = (path) => fs.rmSync(this.at(path), { recursive: true })

  graft(from, to) {
    const copy = `${this.root}.copy`
    execFileSync('cp', ['-a', this.at(from), copy], { stdio: 'ignore' })
    fs.rmSync(this.at(to), { recursive: true, force: true })
    fs.renameSync(copy, this.at(to))
  }

  read(fd) {
    const bytes = Buffer.alloc(fs.fstatSync(fd).size)
    fs.readSync(fd, bytes, 0, bytes.length, 0)
    return bytes
  }

  /** Every path, with what it holds. */
  describe(path = []) {
    const stat = fs.lstatSync(this.at(path))
    const mode = stat.isSymbolicLink() ? 0o777 : stat.mode & 0o7777
    if (!stat.isDirectory()) {
      const content = stat.isFile() ? fs.readFileSync(this.at(path), 'hex') : fs.readlinkSync(this.at(path))
      return [{ path, mode, nlink: stat.nlink, content }]
    }
    const names = fs.readdirSync(this.at(path)).sort()
    return [{ path, mode }, ...names.flatMap((name) => this.describe([...path, name]))]
  }
}

/** Plays the kernel's part too: it walks paths, and forgets inodes. */
export class ModelMount {
  warnings = []
  #lookups = []
  #handles = new Map()

  constructor(options, repoOptions) {
    this.options = options
    this.repoOptions = repoOptions
  }

  async mount() {
    const log = { warn: (line) => this.warnings.push(line), debug() {} }
    this.session ??= await Session.open(this.options, log, this.repoOptions)
    this.owner ??= Owner.tryAcquire(this.session)
    this.commands = ownerMethods(this.owner)
    this.durable = await this.owner.tree('mfs')
    const { tree } = this.durable
    this.vfs = new Vfs(tree.root.hold(), { repo: this.session.repo, schema: tree.lens.schema })
    this.owner.views.add(this.vfs)
    this.#lookups = []
  }

  async unmount() {
    await this.owner?.close()
    this.owner = undefined
    const { session } = this
    this.session = undefined
    await session?.close()
  }

  /** Forgets every inode that is not open. */
  forget() {
    const open = new Set(this.#handles.values())
    for (const id of this.#lookups.filter((id) => !open.has(id))) this.vfs.forget(id, 1)
    this.#lookups = this.#lookups.filter((id) => open.has(id))
  }

  #count(entry) {
    if (entry) this.#lookups.push(entry.id)
    return entry?.id
  }

  async #find(path) {
    let id = ROOT_ID
    for (const name of path) id = this.#count(await this.vfs.lookup(id, name)) ?? refuse('ENOENT')
    return id
  }

  #place = async (path) => [await this.#find(path.slice(0, -1)), path.at(-1)]

  async #create(path, type, mode, target) {
    const spec = { type, mode, target, umask: 0, uid: process.getuid(), gid: process.getgid() }
    return this.#count(await this.vfs.create(...(await this.#place(path)), spec))
  }

  mkdir = (path) => this.#create(path, 'directory', 0o700)
  symlink = (path) => this.#create(path, 'symlink', 0o777, 'nowhere')
  link = async (from, to) => this.#count(await this.vfs.link(await this.#find(from), ...(await this.#place(to))))
  unlink = async (path) => this.vfs.unlink(...(await this.#place(path)))
  rmdir = async (path) => this.vfs.rmdir(...(await this.#place(path)))
  rename = async (from, to) => this.vfs.rename(...(await this.#place(from)), ...(await this.#place(to)), 'replace')
  chmod = (handle, mode) => this.vfs.setattr(this.#handles.get(handle), { mode })
  truncate = (handle, size) => this.vfs.setattr(this.#handles.get(handle), { size })
  write = (handle, offset, bytes) => this.vfs.file(handle).write(offset, bytes)
  read = async (handle) => Buffer.concat(await this.vfs.file(handle).read(0, 2 ** 20))
  setTime = async (path) => this.vfs.setattr(await this.#find(path), { mtime: { secs: 1, nsecs: 0 } })

  removeTree = (names) => this.commands.remove({ root: 'mfs', names })

  /** As `cidfs cp --force`. */
  graft(from, to) {
    return this.session.repo.blocks.withLease(async (hold) => {
      const { cid } = await this.vfs.table.get(await this.#find(from)).currentRef()
      await hold(cid)
      await this.commands.graft({ root: 'mfs', names: to, cid, replace: true })
    })
  }

  /** What a disk remembers of each path. */
  async identities(paths) {
    const found = {}
    for (const path of paths) {
      const { ino, generation, atime, ctime, btime } = this.vfs.getattr(await this.#find(path))
      found[path.join('/')] = { ino, generation, atime, ctime, btime }
    }
    return found
  }

  async open(path) {
    const found = this.#count(await this.vfs.lookup(...(await this.#place(path))))
    const id = found ?? (await this.#create(path, 'file', 0o600))
    const handle = this.vfs.open(id, true)
    this.#handles.set(handle, id)
    return handle
  }

  async close(handle) {
    await this.vfs.file(handle).flush()
    this.vfs.release(handle)
    this.#handles.delete(handle)
  }

  async copy(from, to, source, target, length) {
    const shared = await this.vfs.file(to).node.share(target, this.vfs.file(from).node, source, length)
    if (shared === undefined) await this.write(to, target, (await this.read(from)).subarray(source, source + length))
  }

  async describe(path = []) {
    const id = await this.#find(path)
    const { attributes, nlink } = this.vfs.getattr(id)
    const { type, mode } = attributes
    if (type === 'symlink') return [{ path, mode, nlink, content: this.vfs.readlink(id) }]
    if (type === 'file') {
      const handle = this.vfs.open(id, false)
      const content = (await this.read(handle)).toString('hex')
      this.vfs.release(handle)
      return [{ path, mode, nlink, content }]
    }
    const rows = [{ path, mode }]
    for (const name of (await this.#list(id)).sort()) rows.push(...(await this.describe([...path, name])))
    return rows
  }

  /** Two entries a page. */
  async #list(id, after = 0) {
    let room = 2
    const page = await this.vfs.readdir(id, after, () => room-- > 0)
    for (const { entry } of page) this.#count(entry)
    return page.length === 0 ? [] : [...page.map(({ name }) => name), ...(await this.#list(id, page.at(-1).position))]
  }
}
