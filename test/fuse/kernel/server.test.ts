import { describe, expect, test, vi } from 'vitest'
import { create, remove } from '../../../src/mfs/entries.js'
import { ROOT_ID } from '../../../src/vfs/inode-table.js'
import { kernelMount } from '../../support/kernel-mount.js'
import { isRoot } from '../../support/requirements.js'
import { canMountKernel } from './requirements.js'

const broken = () => {
  throw new TypeError('broken')
}

describe.runIf(canMountKernel())('the server', () => {
  test('answers EIO to a handler that throws and to a reply that cannot be sent, and carries on', async () => {
    const log = { warn: broken, debug: broken }
    const { sh, vfs } = await kernelMount({ log })
    await sh('ln -s target link; echo data >f')
    vi.spyOn(vfs, 'readlink').mockImplementationOnce(broken)
    await expect(sh('readlink -v link')).rejects.toThrow('Input/output error')
    vi.spyOn(vfs, 'read').mockResolvedValueOnce([{ length: 5 }])
    await expect(sh('dd if=f iflag=direct')).rejects.toThrow('Input/output error')
    const forget = vi.spyOn(vfs, 'forget').mockImplementationOnce(broken)
    await sh('touch gone; rm gone')
    await expect.poll(() => forget.mock.results[0]?.type, { timeout: 30_000 }).toBe('throw')
    expect(await sh('readlink link; cat f')).toBe('target\ndata')
  })

  test('tells what is pending, on which path and for whom', async () => {
    const { sh, vfs, mounted, pausedPython } = await kernelMount()
    await sh('mkdir d; printf data >d/é')
    let answer
    vi.spyOn(vfs, 'read').mockReturnValueOnce(new Promise((resolve) => (answer = resolve)))
    const { resume, pid } = await pausedPython(`print(); input(); print(os.read(os.open('d/é', os.O_DIRECT), 9))`)
    const reading = resume()
    await expect
      .poll(() => mounted.requests().pending, { timeout: 30_000 })
      .toEqual([{ operation: 'read', path: '/d/é', pid, ms: expect.any(Number) }])
    answer([Buffer.from('late')])
    expect(await reading).toBe("b'late'")
    expect(mounted.requests()).toMatchObject({ pending: [], byOperation: { read: { count: 1 }, mkdir: { count: 1 } } })
  })

  test('shows the link count that a change from outside the mount has left', async () => {
    const { sh, vfs, tree } = await kernelMount()
    expect(await sh('touch a; ln a b; stat -c %h a')).toBe('2')
    await remove(tree.root, 'b', 'other')
    vfs.attributesChanged([await tree.find(['a'])])
    expect(await sh('stat -c %h a')).toBe('1')
  })

  test('gives birth times where there are any, with the same other attributes', async () => {
    const { sh, vfs } = await kernelMount()
    await sh('echo data >f; chmod 640 f; touch -d @5.25 f; touch unborn')
    const getattr = vfs.getattr.bind(vfs)
    vi.spyOn(vfs, 'getattr').mockImplementation((id) => {
      const stat = getattr(id)
      return { ...stat, btime: stat.size > 0 ? { secs: 77, nsecs: 5 } : undefined }
    })
    const format = '%i %s %b %h %a %u %g %F %.9X %.9Y %.9Z %o'
    const before = await sh(`stat -c '${format}' f`)
    const hasStatx = (await sh("stat --cached=never -c '%.9W' f")) !== '0.000000000'
    expect(await sh(`stat --cached=never -c '%.9W ${format}' f; stat -c %w unborn`)).toBe(
      `${hasStatx ? '77.000000005' : '0.000000000'} ${before}\n-`,
    )
    // STATX came in Linux 6.6.
    const [major, minor] = (await sh('uname -r')).split('.').map(Number)
    if (major * 100 + minor >= 606) expect(hasStatx).toBe(true)
  })

  test('with inode32, shows each name once under a 31-bit number and offset of its own', async () => {
    const { python, tree } = await kernelMount({ vfs: { inode32: true } })
    const spec = { type: 'file', mode: 0o644, uid: 0, gid: 0, mtime: { secs: 0, nsecs: 0 } }
    for (let index = 0; index < 1000; index++) (await create(tree.root, `f${index}`, spec)).release()
    const script = `import struct
fd = os.open('.', 0); page = ctypes.create_string_buffer(1000); rows = []
while count := ctypes.CDLL(None).getdents64(fd, page, len(page)):
    at = 0
    while at < count:
        ino, offset, length = struct.unpack_from('QqH', page, at)
        rows.append((ino, offset, page.raw[at + 19:].split(b'\\0')[0])); at += length
rows = [row for row in rows if row[2] != b'..']
print(len(rows), *(len({row[i] for row in rows}) for i in range(3)), max(max(row[:2]) for row in rows) < 2 ** 31,
    all(os.stat(name).st_ino == ino for ino, _, name in rows))`
    expect(await python(script)).toBe('1001 1001 1001 1001 True True')
  })

  test.runIf(isRoot())('opens by handle what the kernel has forgotten, wherever it has moved', async () => {
    const { pausedPython, vfs } = await kernelMount()
    const { resume } = await pausedPython(`libc = ctypes.CDLL(None, use_errno=True); top = os.open('.', 0)
def handle(path):
    made = ctypes.create_string_buffer(bytes([128]), 136)
    assert libc.name_to_handle_at(top, path, made, ctypes.byref(ctypes.c_int()), 0) == 0
    return made
def opened(made):
    fd = libc.open_by_handle_at(top, made, 0)
    return errno.errorcode[ctypes.get_errno()] if fd < 0 else fd
os.makedirs('d/a/b')
for name in ('moved', 'linked', 'removed'): open(f'd/a/{name}', 'w').write(name)
moved, linked, removed, below = (handle(b'd/a/' + name) for name in (b'moved', b'linked', b'removed', b'b'))
os.rename('d/a/moved', 'd/a/b/new'); os.link('d/a/linked', 'd/other'); os.unlink('d/a/linked'); os.unlink('d/a/removed')
os.rename('d/a', 'd/z'); print(); input()
print(os.readlink(f'/proc/self/fd/{opened(below)}')[-6:], os.read(opened(moved), 9), os.read(opened(linked), 9), opened(removed))`)
    await vfs.onEntryChanged(ROOT_ID, 'd')
    await expect.poll(() => vfs.table.size, { timeout: 30_000 }).toBe(1)
    expect(await resume()).toBe("/d/z/b b'moved' b'linked' ESTALE")
  })
})
