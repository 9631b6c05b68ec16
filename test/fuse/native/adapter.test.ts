// The adapter with no mount, called as libfuse would call it.
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { currentUser } from '../../../src/attribs/attributes.js'
import { CidfsError, silentLog } from '../../../src/errors.js'
import { Adapter } from '../../../src/fuse/native/adapter.js'
import { Answerer } from '../../../src/fuse/native/answer.js'
import { platformOf } from '../../../src/fuse/native/platform.js'
import { Vfs } from '../../../src/vfs/vfs.js'
import { openTree } from '../../support/memory.js'

const READ_WRITE = 2
const HIDDEN = '/.fuse_hidden0000000200000001'
const FORK = 'com.apple.ResourceFork'

async function setUp({ system = 'linux', schema = 'maximal', allowOther = false } = {}) {
  const tree = await openTree({ schema })
  const vfs = new Vfs(tree.root.hold(), { schema, repo: { blocks: {} } })
  const adapter = new Adapter(vfs, platformOf(system), allowOther)
  const { files } = adapter
  const write = (handle, text, offset = 0, flags = 0) => files.write(handle, Buffer.from(text), offset, flags, true)
  const read = async (handle) => {
    const into = Buffer.alloc(100)
    return into.toString('latin1', 0, await files.read(handle, into, 0))
  }
  const create = async (path, text = '') => {
    const { handle } = await adapter.create(path, 0o644, READ_WRITE, undefined)
    await write(handle, text)
    return handle
  }
  const names = async (path = '/') => (await adapter.readdir(path, 2)).map(({ name }) => name).sort()
  return { tree, vfs, adapter, files, write, read, create, names }
}

test('a listing comes in pages that fit the kernel, with every name once', async () => {
  const { adapter } = await setUp()
  const made = Array.from({ length: 300 }, (_, index) => `name-${index}`)
  for (const name of made) await adapter.mkdir(`/${name}`, 0o755, undefined)
  const pages = [await adapter.readdir('/', 0)]
  while (pages.at(-1).length > 0) pages.push(await adapter.readdir('/', pages.at(-1).at(-1).position))
  expect(
    pages
      .flat()
      .map(({ name }) => name)
      .sort(),
  ).toEqual(['.', '..', ...made].sort())
  expect(Math.max(...pages.map((page) => page.length))).toBe(4096 / 32)
})

test('no call keeps a file in the inode table, whether it succeeds or fails', async () => {
  const { adapter, files, create, tree, vfs } = await setUp()
  files.release(await create('/a', 'x'))
  await adapter.link('/a', '/b')
  await adapter.rename('/b', '/c', 0)
  await adapter.chmod('/c', 0o600)
  await adapter.getattr('/c')
  await adapter.readdir('/', 0)
  await expect(adapter.link('/a', '/c')).rejects.toMatchObject({ code: 'EEXIST' })
  await expect(adapter.getattr('/a/below')).rejects.toMatchObject({ code: 'ENOTDIR' })
  await expect(adapter.rmdir('/a')).rejects.toMatchObject({ code: 'ENOTDIR' })
  expect(vfs.table.idOf(await tree.find(['a']))).toBeUndefined()
})

test('a time can be left alone, set to now, or lie before 1970', async () => {
  const { adapter, create } = await setUp()
  await create('/f')
  const omit = { seconds: 0, nanoseconds: 2 ** 30 - 2 }
  await adapter.utimens('/f', omit, { seconds: -315619200n, nanoseconds: 7 })
  await adapter.utimens('/f', { seconds: 0, nanoseconds: 2 ** 30 - 1 }, omit)
  const { atime, mtime } = await adapter.getattr('/f')
  expect(mtime).toEqual({ seconds: -315619200, nanoseconds: 7 })
  expect(atime.seconds).toBeGreaterThan(1.7e9)
})

test("what an unknown user makes is the mounter's, and never setuid", async () => {
  const { adapter } = await setUp({ allowOther: true })
  await adapter.create('/unknown', 0o6755, READ_WRITE, undefined)
  await adapter.create('/known', 0o6755, READ_WRITE, { uid: 12, gid: 34 })
  expect(await adapter.getattr('/unknown')).toMatchObject({ mode: 0o100755, ...currentUser() })
  expect(await adapter.getattr('/known')).toMatchObject({ mode: 0o106755, uid: 12, gid: 34 })
  expect(adapter.isRoot(undefined)).toBe(false)
})

describe('a file that libfuse hides', () => {
  test('is in no listing or CID, and works until it is closed', async () => {
    const { adapter, tree, files, create, write, read, names } = await setUp({ schema: 'minimal' })
    const empty = (await tree.snapshot()).cid
    const handle = await create('/f', 'one')
    await adapter.rename('/f', HIDDEN, 0)
    await write(handle, 'two', 3)
    expect([await read(handle), await names(), (await tree.snapshot()).cid]).toEqual(['onetwo', [], empty])
    expect(await adapter.getattr(HIDDEN)).toMatchObject({ size: 6 })
    files.release(handle)
    await adapter.unlink(HIDDEN)
    expect(await adapter.getattr(HIDDEN)).toBe('ENOENT')
  })

  test('comes back if the rename over it fails, but not if it had been unlinked', async () => {
    const { adapter, create, names } = await setUp()
    await create('/kept')
    await create('/gone')
    await adapter.rename('/kept', HIDDEN, 0)
    await expect(adapter.rename('/missing', '/kept', 0)).rejects.toMatchObject({ code: 'ENOENT' })
    await adapter.rename('/gone', `${HIDDEN.slice(0, -1)}2`, 0)
    expect(await adapter.getattr('/gone')).toBe('ENOENT')
    await expect(adapter.rename('/missing', '/gone', 0)).rejects.toMatchObject({ code: 'ENOENT' })
    expect(await names()).toEqual(['kept'])
  })

  test('keeps its directory, without which libfuse could not reach it', async () => {
    const { adapter, files, create } = await setUp()
    await adapter.mkdir('/d', 0o755, undefined)
    const handle = await create('/d/f')
    await adapter.rename('/d/f', `/d${HIDDEN}`, 0)
    await expect(adapter.rmdir('/d')).rejects.toMatchObject({ code: 'ENOTEMPTY' })
    files.release(handle)
    await adapter.unlink(`/d${HIDDEN}`)
    await adapter.rmdir('/d')
  })

  test('is not lost when it was a program that chose the name', async () => {
    const { adapter, files, create, names } = await setUp()
    vi.useFakeTimers({ toFake: ['setTimeout'] })
    onTestFinished(() => vi.useRealTimers())
    const handle = await create('/f', 'data')
    await adapter.rename('/f', HIDDEN, 0)
    files.release(handle)
    await vi.runAllTimersAsync()
    expect(await names()).toEqual([HIDDEN.slice(1)])
    expect(await adapter.getattr(HIDDEN)).toMatchObject({ size: 4, nlink: 1 })
  })
})

describe("the kernel's pages of a file", () => {
  test('are kept from one open to the next, until a link or a command could have changed it', async () => {
    const { adapter, create } = await setUp()
    await create('/a')
    const keeps = async (path) => (await adapter.open(path, 0)).keepCache
    expect(await keeps('/a')).toBe(true)
    await adapter.outlastCaches()
    expect([await keeps('/a'), await keeps('/a')]).toEqual([false, true])
    await adapter.link('/a', '/b')
    expect([await keeps('/a'), await keeps('/b'), await keeps('/a')]).toEqual([false, false, false])
    await adapter.unlink('/b')
    expect([await keeps('/a'), await keeps('/a')]).toEqual([false, true])
  })
})

test.each(['linux', 'darwin'])('appends through two names overwrite nothing on %s', async (system) => {
  const { adapter, create, write, read } = await setUp({ system })
  const { append } = platformOf(system).open
  const a = await create('/a')
  await adapter.link('/a', '/b')
  const { handle: b } = await adapter.open('/b', READ_WRITE | append)
  await Promise.all([write(a, 'one', 0, append), write(b, 'two', 0, append)])
  expect(await read(a)).toBe('onetwo')
})

describe('on macOS', () => {
  test("Finder's attributes are kept under common, with its create and replace flags", async () => {
    const { adapter, create, tree } = await setUp({ system: 'darwin', schema: 'common' })
    const { xattrs } = adapter
    await create('/f')
    const set = (flags) => xattrs.set('/f', 'com.apple.FinderInfo', Buffer.from('info'), 0, flags)
    await expect(set(4)).rejects.toMatchObject({ code: 'ENODATA' })
    // XATTR_NOFOLLOW has the value of Linux's XATTR_CREATE.
    await set(1).then(() => set(1))
    await expect(set(2)).rejects.toMatchObject({ code: 'EEXIST' })
    expect(await xattrs.list('/f', false)).toEqual(['com.apple.FinderInfo'])
    expect(await xattrs.get('/f', 'com.apple.FinderInfo', 0, 3)).toBe('ERANGE')
    expect([...(await tree.find(['f'])).attributes.xattrs.keys()]).toEqual(['user.com.apple.FinderInfo'])
    await xattrs.remove('/f', 'com.apple.FinderInfo')
    expect(await xattrs.get('/f', 'com.apple.FinderInfo', 0, 0)).toBe('ENODATA')
  })

  test('a resource fork is written and read at positions, up to the limit', async () => {
    const { adapter, create } = await setUp({ system: 'darwin' })
    const { xattrs } = adapter
    await create('/f')
    await xattrs.set('/f', FORK, Buffer.from('abcd'), 0, 0)
    await xattrs.set('/f', FORK, Buffer.from('yz'), 6, 0)
    await xattrs.set('/f', FORK, Buffer.from('B'), 1, 0)
    expect(String(await xattrs.get('/f', FORK, 0, 0))).toBe('aBcd\0\0yz')
    expect(String(await xattrs.get('/f', FORK, 2, 2))).toBe('cd')
    await expect(xattrs.set('/f', FORK, Buffer.from('x'), 2 ** 32 - 1, 0)).rejects.toMatchObject({ code: 'E2BIG' })
    await expect(xattrs.set('/f', 'other', Buffer.from('x'), 1, 0)).rejects.toMatchObject({ code: 'EINVAL' })
  })
})

test("a failure becomes the platform's errno, and nothing is acknowledged after the close", async () => {
  const answerer = new Answerer({ platform: platformOf('darwin'), log: silentLog })
  expect(await answerer.answer('rmdir', () => Promise.reject(new CidfsError('ENOTEMPTY', '')))).toBe(-66)
  expect(await answerer.answer('write', () => 5)).toBe(5)
  const late = answerer.answer('write', async () => 5)
  answerer.close()
  expect(await late).toBe(-57)
})

test("on macOS, Finder's files cannot be made, and those that a tree came with can be removed", async () => {
  const { vfs, create } = await setUp()
  await create('/.DS_Store')
  await create('/._photo')
  const adapter = new Adapter(vfs, platformOf('darwin'), false)
  expect((await adapter.readdir('/', 2)).map(({ name }) => name).sort()).toEqual(['.DS_Store', '._photo'])
  for (const path of ['/.DS_Store', '/._photo']) {
    await adapter.unlink(path)
    await expect(adapter.create(path, 0o644, READ_WRITE, undefined)).rejects.toMatchObject({ code: 'EPERM' })
  }
  expect(await adapter.readdir('/', 2)).toEqual([])
})
