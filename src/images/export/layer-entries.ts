// The entries of the layer that turns one root filesystem into another.
import { type Entry, quotePath } from '../../archive/entry.js'
import { type Selection, storedEntries } from '../../archive/stored-entries.js'
import { EPOCH } from '../../attribs/attributes.js'
import { CidfsError } from '../../errors.js'
import type { Cid } from '../../ipld/cid.js'
import type { TreeOptions } from '../../mfs/tree.js'
import type { Dag } from '../../unixfs/dag.js'
import { listEntries } from '../../unixfs/directory.js'
import { loadHardLinks } from '../../unixfs/hard-link-table.js'
import { compareNames, isPosixName, type Name } from '../../unixfs/name.js'
import { isDirectory, loadNode, type StoredDirectory } from '../../unixfs/node.js'
import { WHITEOUT } from '../whiteouts.js'

/** With no `lower`, all of `upper`. Otherwise it reads only the directories that differ. */
export async function* layerEntries(options: TreeOptions, lower: Cid | undefined, upper: Cid): AsyncGenerator<Entry> {
  const comparison = new Comparison(options.dag)
  const selection = lower && (await comparison.select(lower, upper, ''))
  for await (const entry of storedEntries(options, upper, selection)) {
    const { path } = entry
    if (path.length === 0 && entry.type !== 'directory')
      throw new CidfsError('ENOTDIR', 'its rootfs is not a directory')
    if (path.at(-1)?.startsWith(WHITEOUT)) {
      throw new CidfsError('EINVAL', `no layer can hold ${quotePath(path)}, whose name marks a deletion; rename it`)
    }
    yield entry
    for (const name of comparison.removed.get(path.map((step) => `${step}/`).join('')) ?? []) {
      yield { path: [...path, WHITEOUT + name], type: 'file', mode: 0, uid: 0, gid: 0, mtime: EPOCH }
    }
  }
}

/** Here a directory's path ends with a slash, and the top's is empty. */
class Comparison {
  /** The names that are gone, by directory. */
  readonly removed = new Map<Name, Name[]>()
  readonly #dag: Dag
  /** The names of files that gained or lost a name, and the directories above them. Their CIDs need not show it. */
  readonly #relinked = new Set<Name>()

  constructor(dag: Dag) {
    this.#dag = dag
  }

  /** Undefined, which is everything, unless both are directories. */
  async select(lower: Cid, upper: Cid, path: Name): Promise<Selection | undefined> {
    const [from, to] = await Promise.all([loadNode(this.#dag, lower), loadNode(this.#dag, upper)])
    if (!isDirectory(from) || !isDirectory(to)) return undefined
    await this.#compareLinks(from, to, path)
    const [before, after] = await Promise.all([this.#list(from), this.#list(to)])
    this.removed.set(path, [...before.keys()].filter((name) => !after.has(name)).sort(compareNames))
    const selection = new Map<Name, Selection | undefined>()
    for (const [name, cid] of after) {
      const old = before.get(name)
      if (old === cid && !this.#relinked.has(path + name)) continue
      selection.set(name, old && (await this.select(old, cid, `${path}${name}/`)))
    }
    return selection
  }

  async #compareLinks(from: StoredDirectory, to: StoredDirectory, path: Name): Promise<void> {
    const filesOf = async (directory: StoredDirectory): Promise<Set<string>> =>
      new Set((await loadHardLinks(this.#dag, directory)).map((names) => names.toSorted().join('\0')))
    const [before, after] = await Promise.all([filesOf(from), filesOf(to)])
    const differing = [...before, ...after].filter((file) => !before.has(file) || !after.has(file))
    for (const name of differing.flatMap((file) => file.split('\0'))) {
      for (let end = name.length; end > 0; end = name.lastIndexOf('/', end - 1))
        this.#relinked.add(path + name.slice(0, end))
    }
  }

  async #list(directory: StoredDirectory): Promise<Map<Name, Cid>> {
    const found = new Map<Name, Cid>()
    for await (const { name, cid } of listEntries(this.#dag, directory)) if (isPosixName(name)) found.set(name, cid)
    return found
  }
}
