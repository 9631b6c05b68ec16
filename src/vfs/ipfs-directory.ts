import { type Cid, formatCid, tryParseCid } from '../ipld/cid.js'
import type { Node } from '../mfs/node.js'
import { Tree, type TreeOptions } from '../mfs/tree.js'
import { isPosixName, type Name, nameToText } from '../unixfs/name.js'
import { VirtualDirectory } from './virtual.js'

/** ipfs/: any CID can be looked up, and the pinned ones are listed. */
export class IpfsDirectory extends VirtualDirectory {
  readonly #options: TreeOptions
  readonly #pins: () => Cid[]
  /** A name keeps its tree for as long as any node of it is in use. */
  readonly #trees = new Map<Name, WeakRef<Tree>>()
  readonly #cleanUp = new FinalizationRegistry<Name>((name) => {
    if (this.#trees.get(name)?.deref() === undefined) this.#trees.delete(name)
  })

  constructor(options: TreeOptions, pins: () => Cid[]) {
    super('ipfs', options.lens.user)
    this.#options = options
    this.#pins = pins
  }

  async lookup(name: Name): Promise<Node | undefined> {
    const cid = tryParseCid(nameToText(name))
    if (cid === undefined) return undefined
    const known = (): Tree | undefined => this.#trees.get(name)?.deref()
    const opened = known() ?? (await Tree.open({ ...this.#options, readOnly: true, ino: this.placeOf(name) }, cid))
    if (known() === undefined) {
      this.#trees.set(name, new WeakRef(opened))
      this.#cleanUp.register(opened, name)
    }
    return (known() ?? opened).root.hold()
  }

  protected names(): Name[] {
    return this.#pins().map(formatCid).filter(isPosixName)
  }
}
