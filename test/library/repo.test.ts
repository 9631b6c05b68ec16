import { expect, onTestFinished, test } from 'vitest'
import * as library from '../../src/index.js'
import { hasTools } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'

async function open(box = sandbox()) {
  const repo = await library.openRepo({ repo: box.repo, offline: true })
  onTestFinished(() => repo.close())
  return repo
}

async function all(iterable) {
  const items = []
  for await (const item of iterable) items.push(item)
  return items
}

const textOf = async (file) => Buffer.concat(await all(file.stream())).toString()

test('the library exports these values and no others', () => {
  expect(Object.keys(library).sort()).toEqual(['CidfsError', 'fromStored', 'mount', 'openRepo', 'toStored', 'unmount'])
})

test('an edit replaces nothing without force, and a refused one changes nothing', async () => {
  const repo = await open()
  await repo.write('/mfs/d/a', 'one')
  await repo.write('/mfs/b', 'two')
  await repo.mkdir('/mfs/d')
  const before = await repo.resolve('/mfs')
  const refusals = [
    ['EEXIST', () => repo.write('/mfs/b', 'three')],
    ['EEXIST', () => repo.copy('/mfs/d/a', '/mfs/b')],
    ['EEXIST', () => repo.rename('/mfs/d/a', '/mfs/b')],
    ['EISDIR', () => repo.rename('/mfs/b', '/mfs/d', { force: true })],
    ['ENOENT', () => repo.rename('/mfs/none', '/mfs/new/name')],
    ['EINVAL', () => repo.rename('/mfs/d', '/mfs/d/in/itself')],
    ['EXDEV', () => repo.rename('/mfs/b', '/ipns/local/new/b')],
    ['ENOENT', () => repo.remove('/mfs/none')],
    ['ENOTDIR', () => repo.mkdir('/mfs/b')],
    ['ENOTDIR', () => all(repo.list('/mfs/b'))],
    ['EISDIR', () => repo.open('/mfs/d')],
    ['EROFS', () => repo.write(`/ipfs/${before}/c`, '')],
    ['EINVAL', () => repo.add('.', { attribs: 'most' })],
  ]
  for (const [code, attempt] of refusals) await expect(attempt(), String(attempt)).rejects.toMatchObject({ code })
  expect(await repo.resolve('/mfs')).toBe(before)
  expect(await all(repo.list('/ipns/local'))).toEqual([])

  await repo.rename('/mfs/d/a', '/mfs/b', { force: true })
  await repo.rename('/mfs/b', '/mfs/e/')
  expect(await textOf(await repo.open('/mfs/e/b'))).toBe('one')
})

test('an import to a name that is taken is refused before its input is read', async () => {
  const repo = await open()
  await repo.mkdir('/mfs/taken')
  await expect(repo.importTar('no such file', { to: '/mfs/taken' })).rejects.toMatchObject({ code: 'EEXIST' })
  await expect(repo.add('no/taken', { to: '/mfs/' })).rejects.toMatchObject({ code: 'EEXIST' })
  await expect(repo.importTar('no such file', { to: '/mfs/taken/' })).rejects.toMatchObject({ code: 'ENOENT' })
})

test('a stream may use its buffer again', async () => {
  const repo = await open()
  const buffer = Buffer.alloc(3)
  async function* letters() {
    for (const letter of 'abc') yield buffer.fill(letter)
  }
  await repo.write('/mfs/f', letters())
  expect(await textOf(await repo.open('/mfs/f'))).toBe('aaabbbccc')
})

test('an open file outlives its removal and gc, until it is closed', async () => {
  const box = sandbox()
  await box.sh('seq 400000 >f; cidfs pin rm $(cidfs add f --to /mfs/f)')
  const repo = await open(box)
  const file = await repo.open('/mfs/f')
  await box.sh('cidfs rm /mfs/f; cidfs gc')
  expect(Buffer.from(await file.read(file.size - 7, 100)).toString()).toBe('400000\n')
  await expect(file.read(-1)).rejects.toMatchObject({ code: 'EINVAL' })
  await repo.close()
  await expect(file.read()).rejects.toMatchObject({ code: 'EBADF' })
  await expect(repo.resolve('/mfs')).rejects.toMatchObject({ code: 'EBADF' })
})

test.runIf(hasTools('umoci'))('an image gives the CID of the command, and its config', async () => {
  const box = sandbox()
  await box.sh(`echo hi >f; tar -cf layer.tar f; umoci init --layout oci; umoci new --image oci:v
    umoci raw add-layer --image oci:v layer.tar; umoci config --image oci:v --config.cmd /f`)
  const imported = await (await open(box)).importImage(`oci:${box.path('oci')}:v`)
  expect(imported).toMatchObject({
    cid: await box.cidfs('image', 'import', 'oci'),
    config: { config: { Cmd: ['/f'] } },
  })
})
