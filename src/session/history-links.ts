// Which names a restore has to make one file again.
import type { Cid } from '../ipld/cid.js'
import { DirNode } from '../mfs/directory.js'
import type { Node } from '../mfs/node.js'
import { withNodeAt } from '../mfs/paths.js'
import type { Tree } from '../mfs/tree.js'
import type { Vfs } from '../vfs/vfs.js'
import { type Group, keyOf, type Path } from './history-plan.js'

export interface PartedFile {
  readonly cid: Cid
  readonly paths: readonly Path[]
}

/** For each file that the groups claim and that is now several, its names that still have their old content. */
export async function partedFiles(
  tree: Tree,
  groups: readonly Group[],
  oldCidAt: (path: Path) => Promise<Cid | undefined>,
): Promise<PartedFile[]> {
  const parted: PartedFile[] = []
  // The outermost table to mention a file has all its names.
  const done = new Set<string>()
  for (const group of groups.toSorted((a, b) => b.length - a.length)) {
    if (group.some((path) => done.has(keyOf(path)))) continue
    for (const path of group) done.add(keyOf(path))
    await tree.pace()
    // A table is only a claim: its names were one file as far as they had one CID, and were no directories.
    const files = new Map<Cid, { paths: Path[]; identities: Set<unknown> }>()
    for (const path of group) {
      const found = await withNodeAt(tree, path, async (node) =>
        node instanceof DirNode ? undefined : { cid: (await node.currentRef()).cid, identity: node.group ?? path },
      ).catch(() => undefined)
      if (found === undefined || found.cid !== (await oldCidAt(path))) continue
      const file = files.get(found.cid) ?? { paths: [], identities: new Set() }
      file.paths.push(path)
      file.identities.add(found.identity)
      files.set(found.cid, file)
    }
    for (const [cid, { paths, identities }] of files) if (identities.size > 1) parted.push({ cid, paths })
  }
  return parted
}

/** Tells which files a program may have open. Asking a mount can take a look at every process, so most are asked at once. */
export class OpenFiles {
  readonly #views: readonly Vfs[]
  /** The answers for those that a kernel knew afterwards, by inode number. */
  readonly #isUsed = new Map<number, boolean>()

  constructor(views: Iterable<Vfs>) {
    this.#views = [...views]
  }

  /** Returns those in use. */
  async askAbout(tree: Tree, paths: readonly Path[]): Promise<Set<Path>> {
    const nodes = new Map<Path, Node>()
    try {
      for (const path of paths) {
        const node = await tree.find(path)
        if (node !== undefined) nodes.set(path, node)
      }
      const used = await this.#usedOf([...nodes.values()])
      return new Set([...nodes].flatMap(([path, node]) => (used.has(node) ? [path] : [])))
    } finally {
      for (const node of nodes.values()) node.release()
    }
  }

  /** Asks again if a kernel has learnt of it since. */
  async has(node: Node): Promise<boolean> {
    return this.#isUsed.get(node.ino) ?? (this.#isKnown(node) && (await this.#usedOf([node])).size > 0)
  }

  /** Whether a kernel has learnt of it since the last answer, so that a program may be opening it. */
  isNew(node: Node): boolean {
    return this.#isKnown(node) && !this.#isUsed.has(node.ino)
  }

  async #usedOf(nodes: readonly Node[]): Promise<Set<Node>> {
    const used = new Set<Node>()
    const asked = nodes.filter((node) => this.#isKnown(node))
    for (const view of this.#views) for (const node of await view.usedOf(nodes)) used.add(node)
    for (const node of asked) if (this.#isKnown(node)) this.#isUsed.set(node.ino, used.has(node))
    return used
  }

  #isKnown(node: Node): boolean {
    return this.#views.some(({ table }) => table.idOf(node) !== undefined)
  }
}
