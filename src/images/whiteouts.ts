import { quotePath } from '../archive/entry.js'
import { IMPLIED_DIRECTORY, type TreeBuilder, type Watcher } from '../archive/tree-builder.js'
import { CidfsError } from '../errors.js'
import { DirNode } from '../mfs/directory.js'
import { removeTree } from '../mfs/entries.js'
import type { Node } from '../mfs/node.js'
import { isPosixName, type Name } from '../unixfs/name.js'

export const WHITEOUT = '.wh.'
const OPAQUE = '.wh..wh..opq'
/** aufs kept files here while they had hard links, and old layers hold it. */
const AUFS_LINKS = '.wh..wh.plnk'
/** What eStargz keeps at the top of a layer for its own reader. */
const STARGZ_FILES = ['stargz.index.json', '.prefetch.landmark', '.no.prefetch.landmark']

/**
 * The whiteouts of one layer. They hide only what lower layers hold, so the result is that of applying them all
 * first, wherever in the layer they come. To know what is its own, it remembers the directories that the layer made,
 * and the names that it used in the others.
 */
export class LayerWhiteouts implements Watcher {
  count = 0
  readonly #builder: TreeBuilder
  /** The first layer has nothing below it, so nothing need be remembered. */
  readonly #isFirst: boolean
  /** By inode number, which outlives a directory's time in memory. */
  readonly #made = new Set<number>()
  /** For each name: whether it has an entry in the layer, or is only on the way to one. */
  readonly #used = new Map<number, Map<Name, boolean>>()

  constructor(builder: TreeBuilder, isFirst: boolean) {
    this.#builder = builder
    this.#isFirst = isFirst
    builder.forgetLast()
    builder.watcher = isFirst ? undefined : this
  }

  placed(directory: DirNode, name: Name, made: Node | undefined): void {
    if (made instanceof DirNode) this.#made.add(made.ino)
    this.#namesIn(directory)?.set(name, true)
  }

  passed(directory: DirNode, name: Name): void {
    const names = this.#namesIn(directory)
    if (!names?.has(name)) names?.set(name, false)
  }

  readonly isOld = (directory: DirNode, name: Name): boolean =>
    !this.#made.has(directory.ino) && !this.#used.get(directory.ino)?.has(name)

  /** Undefined if the path is an ordinary entry's. */
  readonly apply = (path: readonly Name[]): Promise<void> | undefined => {
    if (path[0] === AUFS_LINKS) return undefined
    if (path.length === 1 && STARGZ_FILES.includes(path[0] as Name)) return Promise.resolve()
    const at = path.findIndex((name) => name.startsWith(WHITEOUT))
    if (at < 0) return undefined
    // No name can start with the prefix, so nothing can lie below one.
    return at === path.length - 1 ? this.#whiteOut(path) : Promise.resolve()
  }

  /** After the layer's last entry. */
  async finish(): Promise<void> {
    const top = (await this.#builder.findDirectory([])) as DirNode
    await removeTree(top, AUFS_LINKS)
    top.release()
  }

  #namesIn({ ino }: DirNode): Map<Name, boolean> | undefined {
    if (this.#made.has(ino)) return undefined
    if (!this.#used.has(ino)) this.#used.set(ino, new Map())
    return this.#used.get(ino)
  }

  async #whiteOut(path: readonly Name[]): Promise<void> {
    const name = path.at(-1) as Name
    const hidden = name.slice(WHITEOUT.length)
    if (!isPosixName(hidden)) throw new CidfsError('EINVAL', `the whiteout ${quotePath(path)} names no file`)
    this.count++
    // A symlink that this layer made was not there for the lower layers' paths to go through.
    const directory = this.#isFirst ? undefined : await this.#builder.findDirectory(path.slice(0, -1), this.isOld)
    if (directory !== undefined) await this.#hide(directory, name === OPAQUE ? undefined : [hidden])
  }

  /** Removes what is old at and below some names of a held directory, or all of them. Releases the directory. */
  async #hide(top: DirNode, only: Name[] | undefined): Promise<void> {
    const pending = [top]
    for (let directory = pending.pop(); directory !== undefined; directory = pending.pop()) {
      const names = this.#made.has(directory.ino) ? [] : (directory === top && only) || (await listNames(directory))
      for (const name of names) {
        const hasEntry = this.#used.get(directory.ino)?.get(name)
        if (hasEntry === undefined) await removeTree(directory, name)
        const node = hasEntry === undefined ? undefined : await directory.lookup(name)
        if (node instanceof DirNode) {
          if (!hasEntry) await this.#builder.restate(node, IMPLIED_DIRECTORY)
          pending.push(node)
        } else node?.release()
      }
      // All that is left in it is the layer's own, so a second whiteout need not look again.
      if (directory !== top || only === undefined) this.#made.add(directory.ino)
      directory.release()
    }
  }
}

async function listNames(directory: DirNode): Promise<Name[]> {
  const names: Name[] = []
  for await (const { name } of directory.entries()) names.push(name)
  return names
}
