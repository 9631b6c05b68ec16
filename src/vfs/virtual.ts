// Inodes that no tree holds: the top of a mount, ipfs/, ipns/, and the symlinks in ipns/.
import type { NodeType, Owner } from '../attribs/attributes.js'
import type { Listed } from '../mfs/directory.js'
import { placeNumber } from '../mfs/inode-numbers.js'
import { type Node, now, type Stat } from '../mfs/node.js'
import { positionOf } from '../unixfs/directory.js'
import type { Name } from '../unixfs/name.js'

export type Inode = Node | VirtualInode

/** For answers that change only through the mount, or with a notice to it. */
export const FOREVER_MS = 365 * 24 * 3600 * 1000

export abstract class VirtualInode {
  readonly ino: number
  readonly #stat: Stat

  constructor(ino: number, type: NodeType, mode: number, size: number, { uid, gid }: Owner) {
    const time = now()
    this.ino = ino
    const attributes = { type, mode, uid, gid, mtime: time }
    this.#stat = { attributes, ino, size, blocks: 0, nlink: 1, atime: time, mtime: time, ctime: time }
  }

  stat(): Stat {
    return this.#stat
  }

  hold(): this {
    return this
  }

  release(): void {}
}

export class VirtualSymlink extends VirtualInode {
  readonly target: Name

  constructor(ino: number, target: Name, owner: Owner) {
    super(ino, 'symlink', 0o777, target.length, owner)
    this.target = target
  }
}

export abstract class VirtualDirectory extends VirtualInode {
  /** The mode allows writing, so that the kernel lets the attempt through and the user learns of EROFS. */
  constructor(label: string, owner: Owner) {
    super(placeNumber(0, label), 'directory', 0o755, 0, owner)
  }

  /** The child, held. */
  abstract lookup(name: Name): Promise<Inode | undefined>

  protected abstract names(): Name[] | Promise<Name[]>

  /** How long the kernel may remember what `lookup` has just said of a name. */
  validMs(_name: Name): number {
    return FOREVER_MS
  }

  placeOf(name: Name): number {
    return placeNumber(this.ino, name)
  }

  async *entries(after = 0): AsyncGenerator<Listed> {
    const entries = (await this.names()).map((name) => ({ name, position: positionOf(name) }))
    yield* entries.filter(({ position }) => position > after).sort((a, b) => a.position - b.position)
  }
}

export class FixedDirectory extends VirtualDirectory {
  readonly #children: ReadonlyMap<Name, Inode>

  constructor(children: Readonly<Record<Name, Inode>>, owner: Owner) {
    super('/', owner)
    this.#children = new Map(Object.entries(children))
  }

  async lookup(name: Name): Promise<Inode | undefined> {
    return this.#children.get(name)?.hold()
  }

  protected names(): Name[] {
    return [...this.#children.keys()]
  }
}
