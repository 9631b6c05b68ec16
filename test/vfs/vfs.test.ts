// A Vfs as a driver uses it when it is told of no opens.
import { expect, test, vi } from 'vitest'
import { ReadAhead } from '../../src/unixfs/file-reader.js'
import { FileHandles } from '../../src/vfs/file-handles.js'
import { ROOT_ID } from '../../src/vfs/inode-table.js'
import { Vfs } from '../../src/vfs/vfs.js'
import { openTree } from '../support/memory.js'

const spec = (type) => ({ type, mode: 0o755, umask: 0, uid: 0, gid: 0 })

async function setUp(options) {
  const tree = await openTree(options)
  const vfs = new Vfs(tree.root.hold(), { schema: 'maximal', repo: {} })
  const file = async (name, parent = ROOT_ID) => {
    const { id } = await vfs.create(parent, name, spec('file'))
    await vfs.writableFile(id).write(0, Buffer.alloc(1000, name))
    await vfs.writableFile(id).save()
    return id
  }
  return { tree, vfs, file, open: () => vfs.openFiles().map((node) => vfs.table.idOf(node)) }
}

test('a file counts as open while it is part read or has no name, until the kernel forgets it', async () => {
  const { vfs, file, open } = await setUp()
  const [finished, begun, unlinked] = [await file('a'), await file('b'), await file('c')]
  await vfs.read(finished, 0, 500)
  await vfs.read(begun, 0, 500)
  expect(open().sort()).toEqual([finished, begun].sort())
  await vfs.read(finished, 500, 500)
  await vfs.unlink(ROOT_ID, 'c')
  expect(open()).toEqual([begun, unlinked])
  for (const id of [begun, unlinked]) vfs.forget(id, 1)
  expect(open()).toEqual([])
})

test('only so many part-read files count as open', async () => {
  const { vfs, file, open } = await setUp()
  for (let index = 0; index < 300; index++) await vfs.read(await file(`f${index}`), 0, 1)
  expect(open()).toHaveLength(256)
})

test('two programs that read one file by turns each keep a read-ahead', async () => {
  const { vfs, file } = await setUp()
  const id = await file('a')
  const note = vi.spyOn(ReadAhead.prototype, 'note')
  for (const offset of [0, 500, 10, 510, 20, 520]) await vfs.read(id, offset, 10)
  const [first, second] = note.mock.contexts
  expect(note.mock.contexts.map((ahead) => [first, second].indexOf(ahead))).toEqual([0, 1, 0, 1, 0, 1])
  note.mockRestore()
})

test('a handle from an earlier mount is found by a search that leaves nothing held', async () => {
  const before = await setUp()
  const directory = await before.vfs.create(ROOT_ID, 'd', spec('directory'))
  const id = await before.file('f', directory.id)
  const { vfs } = await setUp({ dag: before.tree.dag, cid: (await before.tree.snapshot()).cid })
  const expected = (await vfs.lookup(ROOT_ID, 'd')).id
  const wanted = (await vfs.lookup(expected, 'f')).id
  for (const known of [wanted, expected]) vfs.forget(known, 1)

  const handles = new FileHandles(vfs)
  expect(await handles.find(wanted)).toMatchObject({ id: wanted, stat: { size: before.vfs.getattr(id).size } })
  expect(await handles.find(12345)).toBeUndefined()
  vfs.forget(wanted, 1)
  expect(vfs.table.size).toBe(1)
})

test('two nodes with one inode number get an id each', async () => {
  const { vfs, file } = await setUp()
  const [first, second] = [await file('a'), await file('b')]
  const twin = vfs.table.get(second).hold()
  vfs.forget(second, 1)
  twin.ino = first
  const id = vfs.table.remember(twin)
  expect([id === first, vfs.table.get(id) === twin, vfs.table.get(first) === twin]).toEqual([false, true, false])
})
