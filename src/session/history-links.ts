// Which names a restore has to make one file again.
import type { Cid } from '../ipld/cid.js'
import { DirNode } from '../mfs/directory.js'
import type { Node } from '../mfs/node.js'
import { nodeAt, withNodeAt } from '../mfs/paths.js'
import type { Tree } from '../mfs/tree.js'
import type { Vfs } from '../vfs/vfs.js'
import { type Group, keyOf, type Path } from './history-plan.js'

/** For each file that the groups claim and that is now several, its names that still have their old content. */
export async function partedFiles(
  tree: Tree,
  groups: readonly Group[],
  oldCidAt: (path: Path) => Promise<Cid | undefined>,
): Promise<Path[][]> {
  const parted: Path[][] = []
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
    for (const { paths, identities } of files.values()) if (identities.size > 1) parted.push(paths)
  }
  return parted
}

/** Those whose files a program may have open. Each mount is asked once, since that can take a look at every process. */
export async function pathsInUse(tree: Tree, views: Iterable<Vfs>, paths: readonly Path[]): Promise<Set<Path>> {
  const nodes: Node[] = []
  try {
    for (const path of paths) nodes.push(await nodeAt(tree, path))
    const used = new Set<Node | undefined>()
    for (const view of nodes.length > 0 ? [...views] : []) for (const node of await view.usedOf(nodes)) used.add(node)
    return new Set(paths.filter((_, at) => used.has(nodes[at])))
  } finally {
    for (const node of nodes) node.release()
  }
}
