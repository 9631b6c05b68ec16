import { execFileSync } from 'node:child_process'
import { gzipSync } from 'node:zlib'
import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { unpackImage } from '../../src/images/unpack-image.js'
import { importImage } from '../../src/operations/image.js'
import { Blobs, failureOf, hardLink, member, sharedSession, symlink, tar } from '../archive/support.js'
import { hasTools } from '../support/requirements.js'

const shared = sharedSession()

const unpack = (...layers) => {
  const image = { config: {}, layers: layers.map((members) => ({ name: 'test', read: () => [tar(...members)] })) }
  return unpackImage(shared.session.treeOptions('maximal'), image)
}
const entriesOf = async (...layers) => shared.entries((await unpack(...layers)).cid)
const pathsOf = async (...layers) => Object.keys(await entriesOf(...layers)).slice(1)

describe('whiteouts', () => {
  it('hide files and whole directories, and never show themselves', async () => {
    const lower = ['a', 'd/', 'd/b', 'd/c', 'e/f/g', '.wh.first']
    expect(await pathsOf(lower, ['.wh.a', 'd/.wh.b', '.wh.e', '.wh.e/x', 'no/.wh.such'])).toEqual(['d', 'd/c'])
  })

  it('leave only the new file when the opaque marker follows it', async () => {
    expect(await pathsOf(['d/old'], ['d/new', 'd/.wh..wh..opq'])).toEqual(['d', 'd/new'])
  })

  it('spare what their own layer holds, at any depth', async () => {
    const lower = ['f', member('a/b/', { mode: 0o700 }), 'a/b/c/bar']
    const entries = await entriesOf(lower, ['f', 'a/b/c/foo', '.wh.f', '.wh.a'])
    expect(Object.keys(entries)).toEqual(['', 'a', 'a/b', 'a/b/c', 'a/b/c/foo', 'f'])
    expect(entries['a/b'].mode).toBe(0o755)
  })

  it('go through a symlink of a lower layer, and not through one of their own', async () => {
    expect(await pathsOf(['usr/x', symlink('lib', 'usr')], ['lib/.wh.x'])).toEqual(['lib', 'usr'])
    expect(await pathsOf(['usr/x', 'lib/x'], [symlink('lib', 'usr'), 'lib/.wh.x'])).toEqual(['lib', 'usr', 'usr/x'])
  })

  it.each(['d/.wh.', 'd/.wh..', 'd/.wh...'])('refuse %s', async (name) => {
    expect(await failureOf(unpack(['d/f'], [name]))).toContain('names no file')
  })

  it('give the same CID wherever in the layer they come', async () => {
    const directory = fc.array(fc.constantFrom('a/', 'b/'), { maxLength: 3 }).map((names) => names.join(''))
    const within = (...names) => fc.tuple(directory, fc.constantFrom(...names)).map((parts) => parts.join(''))
    const entries = fc.uniqueArray(within('f', 'g', 'a/', 'b/'), { maxLength: 8, size: 'max' })
    const whiteouts = fc.array(fc.tuple(within('.wh.a', '.wh.b', '.wh.f', '.wh..wh..opq'), fc.nat(8)), { maxLength: 3 })
    const property = fc.asyncProperty(entries, entries, whiteouts, async (lowerNames, upperNames, placed) => {
      const lower = lowerNames.map((name) => member(name, { uid: 1 }))
      const upper = upperNames.map((name) => member(name, { uid: 2 }))
      const mixed = [...upper]
      for (const [name, at] of placed) mixed.splice(at, 0, name)
      const apart = await unpack(
        lower,
        placed.map(([name]) => name),
        upper,
      )
      expect((await unpack(lower, mixed)).cid).toBe(apart.cid)
    })
    await fc.assert(property, { seed: 1, numRuns: 200 })
  })
})

describe('a later layer', () => {
  it('changes the type of a path either way', async () => {
    const lower = ['d/inside', 'f', 'g', symlink('l', 'd')]
    const entries = await entriesOf(lower, ['d', 'f/', 'f/x', 'g/y', 'l/', 'l/z'])
    const directories = Object.keys(entries).filter((path) => entries[path].type === 'directory')
    expect(Object.keys(entries)).toEqual(['', 'd', 'f', 'f/x', 'g', 'g/y', 'l', 'l/z'])
    expect(directories).toEqual(['', 'f', 'g', 'l'])
  })

  it("replaces a directory's attributes, and keeps its entries and their hard links", async () => {
    const lower = [member('d/', { pax: { 'SCHILY.xattr.user.old': '1' } }), 'd/a', hardLink('d/b', 'd/a')]
    const entries = await entriesOf(lower, [member('d/', { mode: 0o700, mtime: 5 })])
    expect(entries.d).toMatchObject({ mode: 0o700, mtime: { secs: 5 }, xattrs: undefined })
    expect(entries['d/b'].linkTo).toEqual(['d', 'a'])
  })

  it('leaves a parent that it has no entry for as it is, or makes it 0755', async () => {
    const entries = await entriesOf([member('tmp/', { mode: 0o1777, mtime: 5 })], ['tmp/f', 'new/f'])
    expect(entries.tmp).toMatchObject({ mode: 0o1777, mtime: { secs: 5 } })
    expect(entries.new.mode).toBe(0o755)
  })

  it('links to a lower file, and breaks a link by replacing one name', async () => {
    const lower = [member('a', { text: 'old' }), hardLink('b', 'a')]
    const entries = await entriesOf(lower, [hardLink('d/c', 'a')], [member('a', { text: 'new' })])
    expect(entries.a).toMatchObject({ text: 'new', linkTo: undefined })
    expect(entries.b).toMatchObject({ text: 'old', linkTo: undefined })
    expect(entries['d/c'].linkTo).toEqual(['b'])
  })

  it('gives the CID of a tree that never had the link, when it removes one of two names', async () => {
    const linked = await unpack(['d/a', hardLink('e/b', 'd/a')], ['.wh.e'])
    expect(linked.cid).toBe((await unpack(['d/a'])).cid)
  })

  it('keeps hard links and whiteouts right when the lower tree has left memory', async () => {
    const many = Array.from({ length: 20_100 }, (_, index) => `many/${index % 50}/${index}`)
    const lower = ['d/a', hardLink('d/b', 'd/a'), hardLink('e/c', 'd/a'), 'x/old', ...many]
    const { cid } = await unpack(lower, ['x/new', 'd/', '.wh.e', '.wh.many', 'x/.wh..wh..opq'])
    expect(cid).toBe((await unpack(['d/', 'd/a', hardLink('d/b', 'd/a'), 'x/new'])).cid)
  })

  it('takes out of the report what it removes, and adds the names that it links', async () => {
    const setuid = (name) => member(name, { mode: 0o4111 })
    const lower = [setuid('usr/a'), setuid('b'), setuid('c'), symlink('bin', 'usr'), member('null', { flag: '3' })]
    const report = await unpack(lower, ['.wh.b', 'c', hardLink('bin/d', 'usr/a')])
    expect(report).toMatchObject({ setuid: ['/usr/a', '/usr/d'], setgid: [], devices: ['/null'] })
  })
})

it("drops aufs's store of hard-linked files, and keeps the files", async () => {
  const layer = ['.wh..wh.plnk/', member('.wh..wh.plnk/1.2', { text: 'x' }), hardLink('f', '.wh..wh.plnk/1.2')]
  expect(await pathsOf(layer)).toEqual(['f'])
})

describe.runIf(hasTools('zstd'))('a layer declared as plain tar', () => {
  const layer = tar(member('f', { text: 'content' }))
  const importing = (bytes, compress) => {
    const blobs = new Blobs()
    return importImage(shared.session, blobs.writeLayout(shared.fresh(), blobs.image([bytes], { compress })))
  }

  it.each([
    ['gzip', layer, gzipSync],
    [
      'gzip in two members',
      layer,
      (bytes) => Buffer.concat([gzipSync(bytes.subarray(0, 9)), gzipSync(bytes.subarray(9))]),
    ],
    ['zstd', layer, (input) => execFileSync('zstd', ['-c'], { input })],
    ['a tar without its padding and end marker', layer.subarray(0, 512 + 'content'.length), undefined],
  ])('may be %s', async (_, bytes, compress) => {
    expect((await importing(bytes, compress)).cid).toBe((await importing(layer)).cid)
  })
})
