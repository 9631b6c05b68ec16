import { LRUCache } from 'lru-cache'
import { CidfsError } from '../../errors.js'
import { type Name, quoteName } from '../../unixfs/name.js'
import type { Entry } from '../../vfs/arguments.js'
import { ROOT_ID } from '../../vfs/inode-table.js'
import type { Vfs } from '../../vfs/vfs.js'
import { RemovedFiles } from './removed-files.js'

const MAX_HELD_DIRECTORIES = 4096

/** A path from libfuse: absolute within the mount, with no `.`, `..` or symlink on the way. Bytes, like a name. */
export type Path = Name

export const splitPath = (path: Path): [parent: Path, name: Name] => {
  const slash = path.lastIndexOf('/')
  return [path.slice(0, slash) || '/', path.slice(slash + 1)]
}

/** Turns paths into inode ids. Every call walks from the root, so there is nothing to keep in step with the trees. */
export class Paths {
  readonly removed: RemovedFiles
  readonly #vfs: Vfs
  /** Holding the directories last walked keeps them in memory, which makes a walk a few map lookups. */
  readonly #held: LRUCache<number, true>

  constructor(vfs: Vfs) {
    this.#vfs = vfs
    this.removed = new RemovedFiles(vfs)
    this.#held = new LRUCache({ max: MAX_HELD_DIRECTORIES, dispose: (_, id) => vfs.forget(id, 1) })
  }

  /** The caller forgets the id. */
  async find(path: Path): Promise<number | undefined> {
    const names = path === '/' ? [] : path.slice(1).split('/')
    const removed = this.removed.idOf(names.at(-1) ?? '')
    if (removed !== undefined) return this.#vfs.retain(removed)
    let id = ROOT_ID
    for (const name of names) {
      const parent = id
      let entry: Entry | undefined
      try {
        entry = await this.#vfs.lookup(parent, name)
      } finally {
        this.#vfs.forget(parent, 1)
      }
      if (entry === undefined) return undefined
      id = entry.id
      if (entry.stat.attributes.type === 'directory' && !this.#held.get(id)) this.#held.set(this.#vfs.retain(id), true)
    }
    return id
  }

  /** The id is valid until `use` settles. */
  async at<T>(path: Path, use: (id: number) => T | Promise<T>): Promise<T> {
    const id = await this.find(path)
    if (id === undefined) throw new CidfsError('ENOENT', `there is no ${quoteName(path)}`)
    try {
      return await use(id)
    } finally {
      this.#vfs.forget(id, 1)
    }
  }

  inParent<T>(path: Path, use: (parent: number, name: Name) => Promise<T>): Promise<T> {
    const [parent, name] = splitPath(path)
    return this.at(parent, (id) => use(id, name))
  }

  /** For a directory that is gone. */
  letGo(id: number): void {
    this.#held.delete(id)
  }
}
