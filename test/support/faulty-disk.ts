// A disk that fails at a chosen call, and that knows what a power cut would leave at any moment.
import { createHash } from 'node:crypto'
import * as fs from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { systemDisk } from '../../src/repo/disk.js'

/** The calls that need room. The others can only fail with EIO. */
const NEED_ROOM = ['write', 'writeNow', 'allocate', 'sync', 'syncNow', 'syncDirectory', 'rename', 'link']
const CHANGE = [...NEED_ROOM, 'truncate', 'cut', 'remove']
/** Not worth the time to copy: nothing is read from them after a crash. */
const IGNORED = /\/(reserve|leases\/.*|mounts\/.*|.*\.lock)$/

function applied(bytes, { at, data, length }) {
  const result = Buffer.alloc(length ?? Math.max(bytes.length, at + data.length))
  bytes.copy(result)
  data?.copy(result, at)
  return result
}

export class FaultyDisk {
  /** How many calls could have failed so far. */
  calls = 0
  hasFailed = false
  /** Called before each call that changes the disk. */
  onChange
  #plan
  #root
  /** Paths to files, each `{ durable, unsynced }`: as programs see them, and as the disk has them. */
  #names = new Map()
  #durableNames
  #open = new Map()

  /** What is in `root` now counts as durable. */
  constructor(root) {
    this.#root = root
    for (const entry of fs.existsSync(root) ? fs.readdirSync(root, { recursive: true }) : []) {
      const path = join(root, entry)
      if (IGNORED.test(path) || !fs.statSync(path).isFile()) continue
      this.#names.set(path, { durable: fs.readFileSync(path), unsynced: [] })
    }
    this.#durableNames = new Map(this.#names)
    this.disk = Object.fromEntries(Object.keys(systemDisk).map((name) => [name, this.#wrap(name)]))
  }

  /** Fails the nth call from now that can fail so, and with `lasting` all that follow until `mend`. */
  failAt(n, code, { lasting = false, reads = true } = {}) {
    this.calls = 0
    this.#plan = { n, code, lasting, reads }
  }

  mend() {
    this.#plan = undefined
  }

  /**
   * The files after a crash. `kill` keeps all; `power` only what was synced; `torn` also the names, and some of the
   * unsynced writes, the last of them in part.
   */
  image(kind, seed = 0) {
    const files = new Map()
    for (const [path, { durable, unsynced }] of kind === 'power' ? this.#durableNames : this.#names) {
      const isKept = (_, at) => createHash('sha1').update(`${seed} ${at} ${durable.length}`).digest()[0] & 1
      const kept = kind === 'kill' ? unsynced : kind === 'torn' ? unsynced.filter(isKept) : []
      const tear = (step, at) =>
        kind === 'torn' && step.data && at === kept.length - 1 && seed % 2
          ? { ...step, data: step.data.subarray(0, step.data.length >> 1) }
          : step
      files.set(relative(this.#root, path), kept.map(tear).reduce(applied, durable))
    }
    return files
  }

  #wrap(name) {
    const isAsync = ['read', 'write', 'cut', 'sync', 'syncDirectory', 'rename', 'link', 'remove'].includes(name)
    const call = (...args) => {
      if (CHANGE.includes(name)) this.onChange?.()
      const code = this.#failureOf(name, args)
      if (code === undefined) return this.#perform(name, ...args)
      this.hasFailed = true
      if (name.startsWith('write')) {
        const data = Buffer.concat([args[1]].flat())
        this.#perform('writeNow', args[0], data.subarray(0, data.length >> 1), args[2])
      }
      // As Linux does: the pages still read back, and are never written.
      if (name === 'sync' || name === 'syncNow') this.#lose(this.#open.get(args[0]))
      throw Object.assign(new Error(`${code}: injected into ${name}`), { code })
    }
    return isAsync ? async (...args) => call(...args) : call
  }

  #failureOf(name, args) {
    const plan = this.#plan
    const needsRoom = NEED_ROOM.includes(name) || (name === 'open' && /^w/.test(args[1]))
    if (plan === undefined || name === 'close' || name === 'evict' || (plan.code === 'ENOSPC' && !needsRoom))
      return undefined
    if (!plan.reads && !needsRoom && !CHANGE.includes(name)) return undefined
    return ++this.calls === plan.n || (plan.lasting && this.calls > plan.n) ? plan.code : undefined
  }

  #lose(file) {
    for (const step of file?.unsynced ?? []) step.isLost = true
  }

  /** At once, so that the order of calls decides all, and with no real sync. */
  #perform(name, first, second, third) {
    const file = this.#open.get(first)
    switch (name) {
      case 'open': {
        const fd = systemDisk.open(first, second)
        if (!IGNORED.test(first) && !this.#names.has(first)) {
          this.#names.set(first, { durable: Buffer.alloc(0), unsynced: [{ at: 0, data: fs.readFileSync(first) }] })
        }
        this.#open.set(fd, this.#names.get(first))
        if (second === 'w' || second === 'w+') this.#names.get(first)?.unsynced.push({ length: 0 })
        return fd
      }
      case 'close':
        this.#open.delete(first)
        return systemDisk.close(first)
      case 'read':
        return systemDisk.readNow(first, second, third)
      case 'write':
      case 'writeNow': {
        const data = Buffer.concat([second].flat())
        file?.unsynced.push({ at: third, data })
        return systemDisk.writeNow(first, data, third)
      }
      case 'cut':
      case 'truncate':
        file?.unsynced.push({ length: second ?? 0 })
        return systemDisk.truncate(first, second ?? 0)
      case 'allocate':
        return systemDisk.truncate(first, third)
      case 'sync':
      case 'syncNow':
        if (file === undefined) return undefined
        file.durable = file.unsynced.filter(({ isLost, data }) => !(isLost && data)).reduce(applied, file.durable)
        // What was lost is still in the system's memory, and so it is there after a kill.
        file.unsynced = file.unsynced.some(({ isLost }) => isLost) ? file.unsynced : []
        return undefined
      case 'evict': {
        if (!file?.unsynced.some(({ isLost }) => isLost)) return undefined
        file.durable = applied(file.durable, { length: systemDisk.size(first) })
        file.unsynced = []
        return systemDisk.writeNow(first, file.durable, 0)
      }
      case 'syncDirectory':
        for (const path of new Set([...this.#names.keys(), ...this.#durableNames.keys()])) {
          if (dirname(path) !== first) continue
          if (this.#names.has(path)) this.#durableNames.set(path, this.#names.get(path))
          else this.#durableNames.delete(path)
        }
        return undefined
      case 'link':
      case 'rename':
        ;(name === 'link' ? fs.linkSync : fs.renameSync)(first, second)
        if (this.#names.has(first)) this.#names.set(second, this.#names.get(first))
        return void (name === 'rename' && this.#names.delete(first))
      case 'remove':
        fs.rmSync(first, { force: true })
        return void this.#names.delete(first)
      default:
        return systemDisk[name](first, second, third)
    }
  }
}

export function writeImage(directory, files) {
  for (const [path, bytes] of files) {
    fs.mkdirSync(dirname(join(directory, path)), { recursive: true })
    fs.writeFileSync(join(directory, path), bytes)
  }
}

export function digestOf(files) {
  const hash = createHash('sha1')
  for (const [path, bytes] of files) hash.update(`${path} ${bytes.length}`).update(bytes)
  return hash.digest('hex')
}
