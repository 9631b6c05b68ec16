// From an overlay's upper directory to a new root filesystem. Only what is in that directory is read.
import type { Entry } from '../../archive/entry.js'
import { type LocalEntry, localEntries, type ReadOptions } from '../../archive/local/read-tree.js'
import { TreeBuilder } from '../../archive/tree-builder.js'
import type { Cid } from '../../ipld/cid.js'
import { type Name, nameFromText } from '../../unixfs/name.js'
import type { Overlay } from './overlay.js'

/** The host's label on the upper directory says nothing of the image. */
const HOST_XATTR = 'security.selinux'

interface Change extends LocalEntry {
  /** Whether it hides all that the image has at its path. */
  readonly isOpaque: boolean
}

const isWhiteout = ({ type, major, minor }: Entry): boolean => type === 'char' && major === 0 && minor === 0

function stateOf(change: Change): string {
  const { type, mode, uid, gid, mtime, xattrs = new Map(), content, linkTo, isLinked, isOpaque } = change
  return JSON.stringify([type, mode, uid, gid, mtime, [...xattrs].sort(), content?.cid, linkTo, isLinked, isOpaque])
}

export class Changes {
  readonly #options: ReadOptions
  readonly #overlay: Pick<Overlay, 'upper' | 'xattrPrefix'>
  /** By path, what the upper directory held before the container ran. */
  readonly #before = new Map<Name, string>()

  /** Call it just before the container starts. */
  static async watch(options: ReadOptions, overlay: Pick<Overlay, 'upper' | 'xattrPrefix'>): Promise<Changes> {
    const changes = new Changes(options, overlay)
    for await (const change of changes.#read()) changes.#before.set(change.path.join('/'), stateOf(change))
    return changes
  }

  private constructor(options: ReadOptions, overlay: Pick<Overlay, 'upper' | 'xattrPrefix'>) {
    this.#options = options
    this.#overlay = overlay
  }

  /** With `keepOwners`, for a container that saw every file as root's, a path keeps the owner that it had. */
  async applyTo(rootfs: Cid, keepOwners: boolean): Promise<Cid> {
    const builder = await TreeBuilder.open(this.#options, rootfs)
    /** Directories that are as they were before. One that the image lacks is added only for the sake of its content. */
    let untouched: Change[] = []
    for await (const change of this.#read()) {
      const { path } = change
      untouched = untouched.filter((directory) => directory.path.every((name, depth) => name === path[depth]))
      if (this.#before.has(path.join('/')) && this.#before.get(path.join('/')) === stateOf(change)) {
        if (change.type === 'directory') untouched.push(change)
        continue
      }
      for (const directory of untouched.splice(0)) {
        if ((await builder.attributesAt(directory.path)) === undefined) await builder.add(directory)
      }
      const old = keepOwners ? await builder.attributesAt(path) : undefined
      // A socket is of no use without its server, and a layer cannot hold one.
      const isGone = isWhiteout(change) || change.type === 'socket'
      if (isGone || change.isOpaque) await builder.remove(path)
      if (!isGone) await builder.add(old ? { ...change, uid: old.uid, gid: old.gid } : change)
    }
    return builder.finish()
  }

  async *#read(): AsyncGenerator<Change> {
    const { upper, xattrPrefix } = this.#overlay
    for await (const entry of localEntries(this.#options, nameFromText(upper))) {
      const own = [...(entry.xattrs ?? [])].filter(([name]) => !name.startsWith(xattrPrefix) && name !== HOST_XATTR)
      const isOpaque = entry.path.length > 0 && entry.xattrs?.get(`${xattrPrefix}opaque`) === 'y'
      yield { ...entry, xattrs: own.length > 0 ? new Map(own) : undefined, isOpaque }
    }
  }
}
