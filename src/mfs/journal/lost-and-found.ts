import { storeAttributes } from '../../attribs/schema.js'
import type { Schema } from '../../config/settings.js'
import { during } from '../../errors.js'
import type { Name } from '../../unixfs/name.js'
import type { DirNode } from '../directory.js'
import { addNode, remove, rename } from '../entries.js'
import { freshNumber } from '../inode-numbers.js'
import type { Place } from '../many-places.js'
import { now } from '../node.js'
import { makeDirectories } from '../paths.js'

const NAME = 'lost+found'
/** Each name may belong in another shard of the root, and one of those may be the damage. */
const MAX_FAILED_NAMES = 16

/** A new directory at the top of a tree, for what has no other place. It is made on first use. */
export class LostAndFound {
  directory: DirNode | undefined
  readonly #root: DirNode
  readonly #schema: Schema
  #count = 0

  constructor(root: DirNode) {
    this.#root = root
    this.#schema = root.tree.lens.schema
  }

  /** A name that is free there. */
  async newPlace(): Promise<Place> {
    this.directory ??= await this.#make()
    return { directory: this.directory, name: `#${++this.#count}` }
  }

  /** Moves an entry to the path that it would have had, within this directory. Returns where it is then. */
  async arrange({ directory, name }: Place, path: readonly Name[]): Promise<Name[]> {
    const target = [...directory.path, ...path]
    try {
      const parent = await makeDirectories(directory.tree, target.slice(0, -1))
      await rename(directory, name, parent, path.at(-1) as Name, 'noReplace').finally(() => parent.release())
      return target
    } catch {
      return [...directory.path, name]
    }
  }

  async removeIfEmpty(): Promise<void> {
    if (await this.directory?.isEmpty()) await remove(this.#root, this.directory?.path[0] as Name, 'directory')
    this.directory?.release()
  }

  async #make(): Promise<DirNode> {
    // What comes here may have been in a private directory.
    const spec = { type: 'directory', mode: 0o700, mtime: now(), ...this.#root.tree.lens.user } as const
    const birth = { type: spec.type, ino: freshNumber(), attrs: storeAttributes(this.#schema, spec), target: '' }
    for (let [count, failures] = [0, 0]; ; count++) {
      const name = count === 0 ? NAME : `${NAME}.${count}`
      try {
        if (!(await this.#root.has(name))) return (await addNode(this.#root, name, birth)) as DirNode
      } catch (error) {
        if (++failures === MAX_FAILED_NAMES) throw during(`cannot make ${NAME}`, error)
      }
    }
  }
}
