// The server is given an older INIT, and the running kernel then does without what was not agreed.
import { describe, expect, test } from 'vitest'
import { formatCid } from '../../../src/ipld/cid.js'
import { POSIX_CHECKS } from '../../mount/posix-checks.js'
import { kernelMount, OLDER_KERNELS } from '../../support/kernel-mount.js'
import { hasTools, isRoot } from '../../support/requirements.js'
import { canMountKernel } from './requirements.js'

const isReady = canMountKernel() && isRoot() && hasTools('setpriv', 'setfacl', 'setcap')
const LIMIT = 200

describe.runIf(isReady).each(Object.keys(OLDER_KERNELS))('on Linux %s', (kernel) => {
  test('set-id bits, ACLs and extended attributes behave as on a local disk', async () => {
    const { sh } = await kernelMount({ kernel, allowOther: true })
    const checks = POSIX_CHECKS.filter(({ name }) => /setuid|setgid|ACL|extended/.test(name))
    expect(checks.length).toBeGreaterThan(4)
    for (const [index, { name, script, prints }] of checks.entries()) {
      expect(await sh(`mkdir ${index}; cd ${index}\n${script}`), name).toBe(prints)
    }
  })
})

describe.runIf(isReady).each([undefined, '5.15'])('with the INIT of %s', (kernel) => {
  test('read-only files count as in use while they are open or mapped, whatever has been read of them', async () => {
    const { vfs, tree, sh, pausedPython } = await kernelMount({ kernel, mixed: true })
    await sh('cd mfs; for name in unread finished mapped closed; do echo $name >was-$name; done')
    const { cid } = await tree.snapshot()
    const { resume } = await pausedPython(`os.chdir('ipfs/${formatCid(cid)}'); libc = ctypes.CDLL(None)
unread, finished = open('was-unread'), open('was-finished'); finished.read(); open('was-closed').read()
with open('was-mapped') as file: libc.mmap(None, ctypes.c_size_t(4096), 1, 1, file.fileno(), ctypes.c_long(0))
print(); input(); unread.close(); finished.close(); print(); input()`)
    const inUse = async () => (await vfs.filesInUse()).map(({ places }) => places[0].name).sort()
    expect(await inUse()).toEqual(['was-finished', 'was-mapped', 'was-unread'])
    await resume()
    expect(await inUse()).toEqual(['was-mapped'])
  })

  test('the kernel forgets files and directories, but for those in use', async () => {
    const { vfs, tree, pausedPython } = await kernelMount({ kernel, allowSuid: true, vfs: { maxInodes: LIMIT } })
    const { resume } = await pausedPython(`import subprocess
os.makedirs('home/here'); os.makedirs('etc/below'); open('etc/hosts', 'w'); held = open('held', 'w')
top = os.getcwd(); os.chdir('home/here'); libc = ctypes.CDLL(None)
assert libc.unshare(0x20000) == 0 and libc.mount(None, b'/', None, 0x44000, None) == 0
assert libc.mount(b'/proc/version', f'{top}/etc/hosts'.encode(), None, 0x1000, None) == 0
for i in range(${LIMIT * 3}):
    os.mkdir(f'{top}/d{i}'); open(f'{top}/d{i}/f{i}', 'w').close(); os.path.exists(f'{top}/d{i}/absent')
print(); input()
print(os.getcwd()[len(top):], os.readlink(f'/proc/self/fd/{held.fileno()}')[len(top):], open(f'{top}/etc/hosts').read(5))`)
    await expect.poll(() => vfs.table.size, { timeout: 60_000 }).toBeLessThan(LIMIT * 1.5)
    await tree.snapshot()
    expect(tree.root.children.size).toBeLessThan(LIMIT * 1.5)
    expect(await resume()).toBe('/home/here /held Linux')
  })
})
