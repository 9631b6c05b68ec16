// A tree whose entries come depth first needs no mutable nodes: each directory can be stored as soon as it is left.
import { canHoldType, storeAttributes } from '../attribs/schema.js'
import { during } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import type { Ref } from '../ipld/dag-pb.js'
import type { StoredAttrs } from '../unixfs/attrs.js'
import { putDirectory } from '../unixfs/directory-writer.js'
import { MAX_NAME_BYTES, type Name } from '../unixfs/name.js'
import { putFile, putSymlink, type StoredDirectory } from '../unixfs/node.js'
import { type Entry, quotePath } from './entry.js'
import { fitXattrs } from './fit-xattrs.js'
import { type BuildOptions, TreeBuilder } from './tree-builder.js'

/** How many entries of one directory wait in memory. */
const MAX_WAITING = 20_000

/** A directory that has been entered and not yet left. */
interface Level {
  readonly path: readonly Name[]
  readonly attrs: StoredAttrs
  readonly waiting: Map<Name, Ref>
  stored: StoredDirectory | undefined
  /** Whether it has gone to the `TreeBuilder`, where its later entries must follow. */
  isHandedOver: boolean
}

/**
 * Gives the CID that a `TreeBuilder` would, for entries whose paths come once each. Hard links, and whatever else is
 * not plain, go to one, with the directories above them. Calls must not overlap.
 */
export class DepthFirstBuilder {
  readonly #options: BuildOptions
  readonly #builder: TreeBuilder
  readonly #levels: Level[] = []

  static async open(options: BuildOptions): Promise<DepthFirstBuilder> {
    return new DepthFirstBuilder(options, await TreeBuilder.open(options))
  }

  private constructor(options: BuildOptions, builder: TreeBuilder) {
    this.#options = options
    this.#builder = builder
  }

  /** `isLinked` says that later entries may link to this one. */
  async add(entry: Entry, isLinked = false): Promise<void> {
    const { dag, profile, lens, log } = this.#options
    const { path, type } = entry
    while (this.#levels.length > path.length) await this.#leave()
    const parent = this.#levels.at(-1)
    const name = path.at(-1) ?? ''
    const isOdd =
      isLinked ||
      entry.linkTo ||
      entry.absent?.length ||
      !canHoldType(lens.schema, type) ||
      name.length > MAX_NAME_BYTES
    if (isOdd || (type !== 'directory' && (parent === undefined || parent.isHandedOver))) {
      await this.#handOver()
      await this.#builder.add(entry)
      if (type === 'directory')
        this.#levels.push({ path, attrs: {}, waiting: new Map(), stored: undefined, isHandedOver: true })
      return
    }
    try {
      const attrs = storeAttributes(
        lens.schema,
        entry.xattrs ? { ...entry, xattrs: fitXattrs(lens.schema, entry, log) } : entry,
      )
      if (type === 'directory')
        this.#levels.push({ path, attrs, waiting: new Map(), stored: undefined, isHandedOver: false })
      else {
        const storing =
          type === 'symlink'
            ? putSymlink(dag, profile, entry.target ?? '', attrs)
            : putFile(dag, profile, entry.content, attrs)
        ;(parent as Level).waiting.set(name, await storing)
      }
      if (parent !== undefined && parent.waiting.size >= MAX_WAITING) await this.#store(parent)
    } catch (error) {
      throw during(`cannot add ${quotePath(path)}`, error)
    }
  }

  /** Stores the tree. Its blocks are not yet durable. */
  async finish(): Promise<Cid> {
    while (this.#levels.length > 1) await this.#leave()
    const [top] = this.#levels
    return top === undefined || top.isHandedOver ? this.#builder.finish() : (await this.#store(top)).cid
  }

  async #leave(): Promise<void> {
    const level = this.#levels.pop() as Level
    const parent = this.#levels.at(-1) as Level
    if (level.isHandedOver) return
    const { cid, tsize } = await this.#store(level)
    if (parent.isHandedOver) await this.#builder.graft(level.path, cid)
    else parent.waiting.set(level.path.at(-1) as Name, { cid, tsize })
  }

  async #handOver(): Promise<void> {
    for (const level of this.#levels) {
      if (!level.isHandedOver) await this.#builder.graft(level.path, (await this.#store(level)).cid)
      level.isHandedOver = true
    }
  }

  async #store(level: Level): Promise<StoredDirectory> {
    const { dag, profile } = this.#options
    level.stored = await putDirectory(dag, profile, level.stored, level.waiting, level.attrs)
    level.waiting.clear()
    return level.stored
  }
}
