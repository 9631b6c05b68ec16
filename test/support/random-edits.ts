// Seeded edits of a writable tree, of every kind that history has to tell apart.
import { DirNode } from '../../src/mfs/directory.js'
import { create, link, removeTree, rename } from '../../src/mfs/entries.js'
import { withNodeAt } from '../../src/mfs/paths.js'
import { writeContent } from '../../src/unixfs/file-writer.js'

/** Some sort on either side of a slash. */
const NAMES = ['a', 'a.b', 'a-', 'a0', 'b', 'b c', 'c\t', '\xff', ...Array.from({ length: 16 }, (_, n) => `file-${n}`)]

export function seeded(seed) {
  let state = seed * 7919 + 1
  const below = (limit) => {
    state = (Math.imul(state, 1103515245) + 12345) >>> 0
    return (state >>> 8) % limit
  }
  return { below, pick: (items) => items[below(items.length)] }
}

/** Calls `visit` with every path and its node, the root included. */
export async function walkTree(node, visit, path = []) {
  await visit(path, node)
  if (!(node instanceof DirNode)) return
  for await (const { name } of node.entries()) {
    const child = await node.lookup(name)
    await walkTree(child, visit, [...path, name])
    child.release()
  }
}

export async function editAtRandom(tree, { below, pick }, count) {
  for (let done = 0; done < count; done++) {
    const [directories, others] = [[], []]
    await walkTree(tree.root, (path, node) => (node instanceof DirNode ? directories : others).push(path))
    const at = (path, use) => withNodeAt(tree, path, use)
    const base = { mode: 0o644, uid: 0, gid: 0, mtime: { secs: below(2), nsecs: 0 } }
    const put = (spec) =>
      at(pick(directories), async (directory) => {
        ;(await create(directory, pick(NAMES), { ...base, ...spec }, { replace: true })).release()
      })
    const file = async () => {
      const bytes = Buffer.from(`${'x'.repeat(pick([0, 70]))}${below(3)}`)
      await put({ type: 'file', content: await writeContent(tree.dag, tree.profile, [bytes]) })
    }
    const any = pick([...directories, ...others])
    const xattrs = new Map([['user.k', String(below(2))]])
    const edits = [
      file,
      file,
      file,
      file,
      () => directories.length < 6 && put({ type: 'directory', mode: 0o755 }),
      () => put({ type: 'symlink', target: pick(['x', 'y']) }),
      () => put({ type: 'char', major: 1, minor: below(2) }),
      () =>
        at(any, (node) =>
          node.setAttributes(pick([{ mode: 0o700 }, { uid: 5 }, { gid: 6 }, { mtime: { secs: 1, nsecs: 9 } }])),
        ),
      () =>
        at(any, (node) => node.update((stored) => ({ ...stored, posix: { uid: 0, gid: 0, ...stored.posix, xattrs } }))),
      () => any.length > 0 && at(any.slice(0, -1), (directory) => removeTree(directory, any.at(-1))),
      () => others.length > 0 && at(pick(others), (node) => at(pick(directories), (to) => link(to, pick(NAMES), node))),
      () => others.length > 0 && at(pick(others), (node) => at(pick(directories), (to) => link(to, pick(NAMES), node))),
      () =>
        any.length > 0 &&
        at(any.slice(0, -1), (from) =>
          at(pick(directories), (to) => rename(from, any.at(-1), to, pick(NAMES), 'noReplace')),
        ),
    ]
    try {
      await pick(edits)()
    } catch (error) {
      if (error.code !== 'EEXIST' && error.code !== 'EINVAL') throw error
    }
  }
}
