import { expect, test } from 'vitest'
import { multihashOf } from '../../src/ipld/cid.js'
import { cidAt } from '../../src/unixfs/cid-at.js'
import { glanceAtEntry } from '../../src/unixfs/glance.js'
import { PathFollower } from '../../src/unixfs/path-follower.js'
import { MemoryStore, memoryDag, openTree, TINY } from '../support/memory.js'
import { editAtRandom, seeded, walkTree } from '../support/random-edits.js'

test('finds in a series of trees what a fresh look at each finds', async () => {
  const store = new MemoryStore()
  store.getNow = (cid) => store.blocks.get(multihashOf(cid))
  const tree = await openTree({ dag: memoryDag(store), profile: TINY })
  const [random, roots, paths] = [seeded(1), [], new Map()]
  for (let version = 0; version < 30; version++) {
    await editAtRandom(tree, random, 4)
    roots.push((await tree.snapshot()).cid)
    await walkTree(tree.root, (path) => paths.set(path.join('/'), path))
  }
  let glances = 0
  for (const path of paths.values()) {
    const follower = new PathFollower(tree.dag, path)
    for (const root of roots) {
      expect(await follower.cidIn(root)).toBe(await cidAt(tree.dag, root, path))
      if (path.length > 0 && glanceAtEntry(tree.dag, root, path[0])) glances++
    }
  }
  expect(glances).toBeGreaterThan(10)
})
