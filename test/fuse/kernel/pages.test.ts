import { describe, expect, test } from 'vitest'
import { graft } from '../../../src/mfs/entries.js'
import { kernelMount } from '../../support/kernel-mount.js'
import { hasTools, isRoot } from '../../support/requirements.js'
import { canMountKernel } from './requirements.js'

const MAPPED = `fd = os.open('f', os.O_RDWR | os.O_CREAT); os.ftruncate(fd, 8 << 20); view = mmap.mmap(fd, 0)`

describe.runIf(canMountKernel())("the kernel's dirty pages", () => {
  test('of a mapping arrive at a flush', async () => {
    const { pausedPython, mounted, stored } = await kernelMount()
    await pausedPython(`${MAPPED}; view[:6] = b'mapped'; print(); input()`)
    await mounted.flush()
    expect((await stored('f')).slice(0, 6)).toBe('mapped')
  })

  test('of a writeback cache arrive at a flush, at fsync and at close', async () => {
    const { pausedPython, mounted, stored } = await kernelMount({ writeback: true })
    const { resume } = await pausedPython(`fd = os.open('f', os.O_WRONLY | os.O_CREAT)
os.write(fd, b'one'); print(); input()
os.write(fd, b' two'); os.fsync(fd); print(); input()
os.write(fd, b' three'); os.close(fd); print(); input()`)
    await mounted.flush()
    expect(await stored('f')).toBe('one')
    await resume()
    expect(await stored('f')).toBe('one two')
    await resume()
    expect(await stored('f')).toBe('one two three')
  })

  test.each([false, true])('are no hole to SEEK_DATA, with writeback %s', async (writeback) => {
    const { python } = await kernelMount({ writeback })
    const script = `${MAPPED}; view[4 << 20] = 1; os.pwrite(fd, b'end', 9 << 20)
print(os.lseek(fd, 0, os.SEEK_DATA) >> 20, os.lseek(fd, 6 << 20, os.SEEK_DATA) >> 20)`
    expect(await python(script)).toBe('4 9')
  })
})

describe.runIf(canMountKernel())('with a writeback cache', () => {
  test('the stored mtime is the one that the kernel shows, however late the bytes come', async () => {
    const { pausedPython, mounted, tree } = await kernelMount({ writeback: true })
    const { first, resume } = await pausedPython(`fd = os.open('f', os.O_WRONLY | os.O_CREAT); os.write(fd, b'x')
os.utime(fd, ns=(0, 5_000_000_007)); print(os.fstat(fd).st_mtime_ns); input()
os.write(fd, b'y'); print(); input(); os.close(fd); print(os.stat('f').st_mtime_ns); input()`)
    const node = await tree.find(['f'])
    const storedMtime = () => String(BigInt(node.stat().mtime.secs) * 10n ** 9n + BigInt(node.stat().mtime.nsecs))
    expect([first, storedMtime()]).toEqual(['5000000007', '5000000007'])
    await resume()
    await mounted.flush()
    expect(storedMtime()).toBe('5000000007')
    expect(await resume()).toBe(storedMtime())
    expect(storedMtime()).not.toBe('5000000007')
  })

  test('a rename leaves the CID of a file that stores no mtime', async () => {
    const { sh, tree } = await kernelMount({ writeback: true })
    const { cid } = await tree.dag.putRaw(Buffer.from('bare'))
    await graft(tree.root, 'f', cid)
    await sh('mv f g')
    expect((await (await tree.find(['g'])).currentRef()).cid).toBe(cid)
  })

  test.runIf(isRoot() && hasTools('setcap'))(
    'late bytes do not clear a capability that was set after them',
    async () => {
      const { python } = await kernelMount({ writeback: true })
      const script = `fd = os.open('f', os.O_WRONLY | os.O_CREAT); os.write(fd, b'x')
os.setxattr(fd, 'security.capability', bytes.fromhex('0000000200200000' + '00' * 12)); os.close(fd); print(os.listxattr('f'))`
      expect(await python(script)).toBe("['security.capability']")
    },
  )
})
