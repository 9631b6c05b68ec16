// The CID of a tree whose files are being written faster than they can be folded, without making the writers wait.
import type { Cid } from '../ipld/cid.js'
import type { Ref } from '../ipld/dag-pb.js'
import { findEntry } from '../unixfs/directory.js'
import { putDirectory } from '../unixfs/directory-writer.js'
import type { Name } from '../unixfs/name.js'
import { putFile, type StoredDirectory } from '../unixfs/node.js'
import type { Tree } from './tree.js'

type Patch = readonly [path: readonly Name[], ref: Ref]

/**
 * The root that the tree has at one moment: all but its busy files are stored then, those are folded from copies of
 * their pieces, and the results are put in. Undefined if one of them was being folded already.
 */
export async function exactRoot(tree: Tree): Promise<Cid | undefined> {
  const { dag, profile, load } = tree
  const { cid, patches } = await tree.capture(true, async ({ cid: lazy, left }) => {
    // After this a fold takes its copy at once, while the tree is still frozen.
    await Promise.all(load.storing)
    if (left.some(({ body }) => body.isFolding || body.draft === undefined)) return { cid: undefined, patches: [] }
    const folds = left.map(async ({ body, stored, places }): Promise<Patch[]> => {
      const paths = places.map(({ directory, name }) => [...directory.path, name])
      const ref = await putFile(dag, profile, await body.fold(), stored)
      return paths.map((path) => [path, ref])
    })
    // They are awaited below; until then a failure must not count as unhandled.
    for (const fold of folds) fold.catch(() => {})
    return { cid: lazy, patches: folds }
  })
  return cid && (await patch(tree, cid, (await Promise.all(patches)).flat())).cid
}

async function patch(tree: Tree, cid: Cid, patches: readonly Patch[]): Promise<Ref> {
  const { dag, profile } = tree
  const base = (await dag.load(cid)) as StoredDirectory
  const changes = new Map<Name, Ref>()
  const below = new Map<Name, Patch[]>()
  for (const [[name = '', ...rest], ref] of patches) {
    if (rest.length === 0) changes.set(name, ref)
    else if (!below.get(name)?.push([rest, ref])) below.set(name, [[rest, ref]])
  }
  for (const [name, inner] of below)
    changes.set(name, await patch(tree, ((await findEntry(dag, base, name)) as Ref).cid, inner))
  return changes.size === 0 ? base : putDirectory(dag, profile, base, changes, base.attrs)
}
