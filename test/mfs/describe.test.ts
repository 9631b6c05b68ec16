import { expect, test } from 'vitest'
import { contentCidOf, mediaTypeOf } from '../../src/mfs/describe.js'
import { getXattr, setXattr } from '../../src/vfs/xattrs.js'
import { builder, typed } from '../gateway/trees.js'
import { memoryDag, openTree } from '../support/memory.js'

const dag = memoryDag()
const { file, directory, wrapper, symlink } = builder(dag)
const PAGE = '<!DOCTYPE html><p>hello'

async function nodeNamed(name, entry) {
  const tree = await openTree({ dag, cid: (await directory({ [name]: entry })).cid })
  return tree.find([name])
}

test.each([
  ['a stored type comes first', 'a.txt', () => file(PAGE, typed('message/rfc822')), 'message/rfc822'],
  ['then a wrapper', 'a.txt', () => wrapper(PAGE, 'text/css'), 'text/css'],
  ['then the extension', 'a.txt', () => file(PAGE), 'text/plain'],
  ['then the first bytes', 'a', () => file(PAGE), 'text/html'],
  ['an invalid stored type is ignored', 'a.css', () => file(PAGE, typed('a\r\nb: c')), 'text/css'],
  ['an invalid wrapper type is ignored', 'a', () => wrapper(PAGE, 'nonsense'), 'text/html'],
  ['a final newline is forgiven', 'a', () => file(PAGE, typed('text/css\n')), 'text/css'],
  ['a directory has a type', 'a.css', () => directory({}), 'inode/directory'],
  ['a symlink has a type', 'a.css', () => symlink('b'), 'inode/symlink'],
])('media types: %s', async (_, name, make, type) => {
  expect(await mediaTypeOf(await nodeNamed(name, make()))).toBe(type)
})

test('setting user.mime_type changes ipfs.mime_type and not the content CID', async () => {
  const node = await nodeNamed('page', PAGE)
  const before = await contentCidOf(node)
  await setXattr(node, 'user.mime_type', 'application/xhtml+xml', {})
  expect(await getXattr(node, 'ipfs.mime_type')).toBe('application/xhtml+xml')
  expect(await contentCidOf(node)).toBe(before)
  expect((await node.currentRef()).cid).not.toBe(before)
})

test('sniffing sees unsaved writes', async () => {
  const node = await nodeNamed('page', PAGE)
  await node.write(0, Buffer.from('%PDF-1.7\n'))
  expect(await mediaTypeOf(node)).toBe('application/pdf')
})
