import fc from 'fast-check'
import { describe, expect, test, vi } from 'vitest'
import { multihashOf } from '../../src/ipld/cid.js'
import { graft, link, remove, removeTree, rename } from '../../src/mfs/entries.js'
import { encodeHardLinks, NO_ATTRS } from '../../src/unixfs/attrs.js'
import { putDirectory } from '../../src/unixfs/directory-writer.js'
import { putBranch, putLeaf } from '../../src/unixfs/file-blocks.js'
import { memoryDag, openTree, TINY, V1 } from '../support/memory.js'
import { LocalStore, localTree, make, names, reopen, text } from './support.js'

const at = (tree, path) => tree.find(path.split('/'))
const shown = (tree, ...paths) =>
  Promise.all(paths.map(async (path) => at(tree, path).then(async (file) => `${await text(file)}:${file.linkCount}`)))

/** A tree as another tool could leave it. A string is a file, and `table` is a directory's records. */
async function put(dag, { table, ...entries }) {
  const refs = new Map()
  for (const [name, entry] of Object.entries(entries)) {
    refs.set(name, await (typeof entry === 'string' ? dag.putRaw(Buffer.from(entry)) : put(dag, entry)))
  }
  return putDirectory(
    dag,
    V1,
    undefined,
    refs,
    table ? { posix: { uid: 0, gid: 0, hardLinks: encodeHardLinks(table) } } : NO_ATTRS,
  )
}

async function foreign(entries, dag = memoryDag(new LocalStore())) {
  return openTree({ dag: memoryDag(dag.store), keepTimes: true, cid: (await put(dag, entries)).cid })
}

describe('a stale table', () => {
  test('does not count a name that is gone', async () => {
    expect(await shown(await foreign({ table: [['a', 'b', 'd/c']], a: 'A' }), 'a')).toEqual(['A:1'])
  })

  test.each([
    ['a graft', async (tree) => graft(tree.root, 'b', (await tree.dag.putRaw(Buffer.from('A'))).cid)],
    ['a rename', (tree) => rename(tree.root, 'c', tree.root, 'b', 'replace')],
    ['a directory', (tree) => rename(tree.root, 'e', tree.root, 'd', 'replace')],
  ])('does not join an equal file that %s brings to the path', async (_, edit) => {
    const tree = await foreign({ table: [['a', 'b', 'd/x']], a: 'A', c: 'A', e: { x: 'A' } })
    await edit(tree)
    expect(await shown(await reopen(tree), 'a')).toEqual(['A:1'])
  })

  test('does not join a replaced file that later comes to be equal', async () => {
    const tree = await foreign({ table: [['a', 'd/b']], a: 'A', d: { b: 'B' } })
    await (await at(tree, 'd/b')).write(0, Buffer.from('A'))
    expect(await shown(await reopen(tree), 'a', 'd/b')).toEqual(['A:1', 'A:1'])
  })

  test('does not catch a new link', async () => {
    const tree = await foreign({ table: [['a', 'b']], a: 'A', c: 'C' }, memoryDag())
    await link(tree.root, 'b', await at(tree, 'c'))
    await (await at(tree, 'a')).write(1, Buffer.from('+'))
    expect(await shown(await reopen(tree), 'a', 'b', 'c')).toEqual(['A+:1', 'C:2', 'C:2'])
  })

  test.each(['a', 'b', 'c'])('keeps the names that still agree, with %s seen first', async (first) => {
    const tree = await foreign({ table: [['a', 'b', 'c']], a: 'A', b: 'B', c: 'A' })
    await at(tree, first)
    expect(await shown(tree, 'a', 'b', 'c')).toEqual(['A:2', 'B:1', 'A:2'])
  })

  test('that an outer one overrules does not come back', async () => {
    const tree = await foreign({ table: [['d/x', 'z']], z: 'A', d: { table: [['x', 'y']], x: 'A', y: 'A' } })
    await removeTree(await at(tree, 'd'), 'y')
    await graft(await at(tree, 'd'), 'y', (await tree.dag.putRaw(Buffer.from('A'))).cid)
    await removeTree(tree.root, 'z')
    expect(await shown(await reopen(tree), 'd/x', 'd/y')).toEqual(['A:1', 'A:1'])
  })
})

test.each([
  ['is too large', async (dag) => putBranch(dag, V1, Array(65).fill(await putLeaf(dag, V1, Buffer.alloc(2 ** 20))))],
  ['is malformed', (dag) => dag.putRaw(Buffer.from('junk'))],
  [
    'has too many names',
    (dag) => dag.putRaw(Buffer.from(encodeHardLinks([['a', 'b', ...Array(65_000).fill('')]]), 'latin1')),
  ],
  ['is too deep', (dag) => dag.putRaw(Buffer.from(encodeHardLinks([['a', 'b', `${'d/'.repeat(1e6)}f`]]), 'latin1'))],
])('a table that %s is passed over with a warning, and dropped by an edit', async (_, store) => {
  const dag = memoryDag()
  const file = await dag.putRaw(Buffer.from('A'))
  const entries = new Map(Object.entries({ a: file, b: file, t: await store(dag) }))
  const { cid } = await putDirectory(dag, V1, undefined, entries, { posix: { uid: 0, gid: 0, hardLinksEntry: 't' } })
  const warn = vi.fn()
  const tree = await openTree({ dag, cid, log: { warn } })
  expect(await shown(tree, 'a', 'b')).toEqual(['A:1', 'A:1'])
  await make(tree.root, 'c')
  expect(await names((await reopen(tree, { log: { warn } })).root)).toEqual(['a', 'b', 'c'])
  expect(warn).toHaveBeenCalledOnce()
})

describe('an open file whose name goes by command', () => {
  const linked = () =>
    foreign({ table: [['d/a', 'd/b', 'e/c']], d: { table: [['a', 'b']], a: 'A', b: 'A' }, e: { c: 'A' } })
  const replace = async (tree, name) =>
    graft(tree.root, name, (await tree.dag.putRaw(Buffer.from('new'))).cid, { replace: true })

  test.each([
    ['removed', (tree) => removeTree(tree.root, 'd')],
    ['replaced', (tree) => replace(tree, 'd')],
  ])('writes to the name that is left when its directory is %s', async (_, edit) => {
    const tree = await linked()
    const file = await at(tree, 'd/a')
    await edit(tree)
    expect(file.linkCount).toBe(1)
    await file.write(1, Buffer.from('+'))
    expect(await at(tree, 'e/c')).toBe(file)
    expect(await shown(await reopen(tree), 'e/c')).toEqual(['A+:1'])
  })

  test('is unlinked, and still works, when its last name goes', async () => {
    const tree = await linked()
    const file = await at(tree, 'e/c')
    await removeTree(tree.root, 'd')
    await replace(tree, 'e')
    await file.write(1, Buffer.from('+'))
    expect([file.linkCount, await text(file), ...(await shown(await reopen(tree), 'e'))]).toEqual([0, 'A+', 'new:1'])
  })
})

test('a file keeps its inode number when the name that gave it goes, and a new file there gets another', async () => {
  const tree = await foreign({ table: [['a', 'b']], a: 'A', b: 'A' })
  const first = await at(tree, 'a')
  first.release()
  await removeTree(tree.root, 'a')
  expect((await make(tree.root, 'a')).ino).not.toBe(first.ino)
  expect((await at(tree, 'b')).ino).toBe(first.ino)
})

test('a name can be removed while the directory of another is missing, but the file cannot be changed', async () => {
  const tree = await foreign({ table: [['a', 'b', 'd/c']], a: 'A', b: 'A', d: { c: 'A' } })
  tree.dag.store.blocks.delete(multihashOf((await put(memoryDag(), { c: 'A' })).cid))
  await remove(tree.root, 'b', 'other')
  await expect((await at(tree, 'a')).write(0, Buffer.from('x'))).rejects.toMatchObject({ code: 'EIO' })
  expect(await shown(await reopen(tree), 'a')).toEqual(['A:2'])
})

describe('a large table', () => {
  const long = (index) => `${index}`.padStart(200, 'n')

  async function build(profile, files, skipped = []) {
    const tree = await localTree({ profile, keepTimes: true })
    const [a, b] = [await make(tree.root, 'a', 'directory'), await make(tree.root, 'b', 'directory')]
    let file
    for (let index = 0; index < 2000; index++) {
      if (index < files) file = await make(a, long(index))
      if (!skipped.includes(index)) await link(b, long(index), file)
    }
    return tree
  }

  test.each([2000, 1])('of %d files is rewritten only around a change, and ends as a fresh one', async (files) => {
    const tree = await reopen(await build(V1, files))
    const { blocks } = tree.dag.store
    const size = () => [...blocks.values()].reduce((sum, bytes) => sum + bytes.length, 0)
    const b = await at(tree, 'b')
    const gone = [0, 700, 1400, 1999]
    const before = size()
    for (const index of gone) {
      await remove(b, long(index), 'other')
      tree.dag.store.bytesPut = 0
      await tree.snapshot()
    }
    // The whole table takes 400 KB or more.
    expect((size() - before) / gone.length).toBeLessThan(100_000)
    if (files > 1) expect(tree.dag.store.bytesPut).toBeLessThan(100_000)
    expect((await tree.snapshot()).cid).toBe((await (await build(V1, files, gone)).snapshot()).cid)
  })
})

test('any links, moves and removals end at the CID that the same names get afresh', async () => {
  const DIRECTORIES = ['p', 'q', 'p/r', 'q/r']
  const options = { profile: TINY, keepTimes: true }
  const path = fc.tuple(fc.constantFrom(...DIRECTORIES), fc.constantFrom('x', 'y', 'z')).map((parts) => parts.join('/'))
  const verb = fc.constantFrom('link', 'link', 'link', 'move', 'remove', 'write', 'swap', 'clear', 'save', 'reopen')
  const start = async () => {
    const tree = await localTree(options)
    for (const directory of DIRECTORIES)
      await inParent(tree, directory, (parent, name) => make(parent, name, 'directory'))
    return tree
  }
  const held = async (finding, use) => {
    const node = await finding
    try {
      ;(await use(node))?.release?.()
    } finally {
      node.release()
    }
  }
  const inParent = (tree, where, use) =>
    held(tree.find(where.split('/').slice(0, -1)), (parent) => use(parent, where.split('/').at(-1)))
  const write = (tree, where, content) => held(at(tree, where), (file) => file.write(0, Buffer.from(content)))
  const linkTo = (tree, from, to) =>
    held(at(tree, from), (file) => inParent(tree, to, (parent, name) => link(parent, name, file, { replace: true })))
  const move = (tree, from, to, mode) =>
    inParent(tree, from, (source, name) =>
      inParent(tree, to, (target, newName) => rename(source, name, target, newName, mode)),
    )

  const property = fc.asyncProperty(
    fc.array(fc.tuple(verb, path, path), { minLength: 30, maxLength: 60 }),
    async (steps) => {
      let tree = await start()
      let model = new Map()
      for (const [index, [action, from, to]] of steps.entries()) {
        if (!model.has(from)) {
          await inParent(tree, from, make)
          model.set(from, { content: '' })
        }
        const file = model.get(from)
        if (action === 'link') {
          await linkTo(tree, from, to)
          model.set(to, file)
        } else if (action === 'move') {
          await move(tree, from, to, 'replace')
          if (model.get(to) !== file) model.set(to, file).delete(from)
        } else if (action === 'remove') {
          await inParent(tree, from, removeTree)
          model.delete(from)
        } else if (action === 'write') {
          file.content = `${index % 2}`
          await write(tree, from, file.content)
        } else if (action === 'swap') {
          await move(tree, 'p/r', 'q/r', 'exchange')
          model = new Map(
            [...model].map(([name, one]) => [name.replace(/^.(?=\/r\/)/, (top) => (top === 'p' ? 'q' : 'p')), one]),
          )
        } else if (action === 'clear') {
          await inParent(tree, 'p/r', removeTree)
          await inParent(tree, 'p/r', (parent, name) => make(parent, name, 'directory'))
          model = new Map([...model].filter(([name]) => !name.startsWith('p/r/')))
        } else if (action === 'save') await tree.snapshot()
        else tree = await reopen(tree)
      }
      const fresh = await start()
      const firsts = new Map()
      for (const [name, file] of model) {
        if (firsts.has(file)) await linkTo(fresh, firsts.get(file), name)
        else await inParent(fresh, name, make).then(() => firsts.set(file, name) && write(fresh, name, file.content))
      }
      expect((await tree.snapshot()).cid).toBe((await fresh.snapshot()).cid)
      for (const [name, file] of model) {
        expect((await at(tree, name)).linkCount).toBe([...model.values()].filter((other) => other === file).length)
      }
      for (const name of ['p', 'q']) await removeTree(tree.root, name)
      expect(tree.hardLinks.steps).toBe(0)
    },
  )
  await fc.assert(property, { seed: 11, numRuns: 60 })
})

test('a file that had no name in memory for a while is let go of like any other', async () => {
  const tree = await foreign({ table: [['a', 'b']], a: 'A', b: 'A' })
  const file = await at(tree, 'a')
  await remove(tree.root, 'a', 'other')
  expect([...tree.orphans]).toEqual([file])
  await at(tree, 'b')
  expect([...tree.orphans]).toEqual([])
})

test('removing one side of all the links costs no table, and moving it does', async () => {
  const tree = await foreign({
    table: [
      ['d/a', 'e/a'],
      ['d/b', 'e/b'],
    ],
    d: { a: 'A', b: 'B' },
    e: { a: 'A', b: 'B' },
  })
  const costOf = (isMoved) => tree.hardLinks.costOfLeaving(tree.hardLinks.find(['d']), isMoved)
  expect([costOf(false), costOf(true) > 0]).toEqual([0, true])
})

test('an edit of a file with very many names does not by itself have the tree stored', async () => {
  const tree = await openTree()
  const file = await make(tree.root, 'f')
  for (let at = 0; at < 21_000; at++) await link(tree.root, String(at), file)
  await tree.snapshot()
  await file.setAttributes({ mode: 0o600 })
  expect(tree.pressure()).toBeUndefined()
})
