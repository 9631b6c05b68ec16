// What holds while OPEN is answered, and what still holds once it has been declined.
import { describe, expect, test } from 'vitest'
import { formatCid, multihashOf } from '../../../src/ipld/cid.js'
import { writeContent } from '../../../src/unixfs/file-writer.js'
import { kernelMount } from '../../support/kernel-mount.js'
import { V1 } from '../../support/memory.js'
import { isRoot } from '../../support/requirements.js'
import { canMountKernel } from './requirements.js'

const ATTEMPT = `
def attempt(call, *args):
    try: return call(*args)
    except OSError as error: return errno.errorcode[error.errno]`

/** A mount with a whole file under ipfs/, and one of three chunks whose second is missing. */
async function setUp(options) {
  const mount = await kernelMount({ mixed: true, ...options })
  const { dag } = mount.tree
  const chunks = ['a', 'b', 'c'].map((letter) => Buffer.alloc(1024, letter))
  const gapped = await writeContent(dag, { ...V1, chunkSize: 1024 }, chunks)
  dag.store.blocks.delete(multihashOf((await dag.putRaw(chunks[1])).cid))
  const whole = await dag.putRaw(Buffer.from('fixed'))
  return { ...mount, whole: `ipfs/${formatCid(whole.cid)}`, gapped: `ipfs/${formatCid(gapped.cid)}`, cid: whole.cid }
}

const readGapped = (path, flags) => `${ATTEMPT}
fd = os.open('${path}', ${flags}); print(*(attempt(os.pread, fd, 2, at) for at in (1022, 1024, 2048)))`

describe.runIf(canMountKernel())('a mount with ipfs/ in it', () => {
  const strict = [{ strictOpen: true }, { writeback: true }, ...(isRoot() ? [{ allowOther: true }] : [])]

  test.each([{}, ...strict])(
    'with %o, refuses an open for writing and reads beside a missing block',
    async (options) => {
      const { sh, python, whole, gapped } = await setUp(options)
      if (strict.includes(options)) await sh('echo x >mfs/f; cat mfs/f')
      expect(await python(`${ATTEMPT}\nprint(attempt(os.open, '${whole}', os.O_RDWR))`)).toBe('EROFS')
      expect(await python(readGapped(gapped, 'os.O_RDONLY'))).toBe("b'aa' EIO b'cc'")
    },
  )

  test('stops answering after a thousand opens of read-only files', async () => {
    const { python, requestsOf, whole } = await setUp()
    const counts = await requestsOf(() => python(`for _ in range(1500): os.close(os.open('${whole}', 0))`))
    expect(counts.open).toBe(1001)
  })

  test('once it has stopped, refuses each change, and reads beside a missing block only with O_DIRECT', async () => {
    const { sh, python, whole, gapped } = await setUp()
    await sh('echo x >mfs/f')
    const changes = `${ATTEMPT}
fd = os.open('${whole}', os.O_RDWR); os.read(fd, 9)
print(attempt(os.pwrite, fd, b'X', 0), attempt(os.ftruncate, fd, 1), attempt(os.posix_fallocate, fd, 0, 9),
    attempt(os.open, '${whole}', os.O_WRONLY | os.O_TRUNC), os.pread(fd, 9, 0))`
    expect(await python(changes)).toBe("EROFS EROFS EROFS EROFS b'fixed'")
    expect(await python(readGapped(gapped, 'os.O_DIRECT'))).toBe("b'aa' EIO b'cc'")
    expect(await python(readGapped(gapped, 'os.O_RDONLY'))).toBe('EIO EIO EIO')
  })

  test('takes back what a mapping wrote to a read-only file', async () => {
    const { sh, python, whole } = await setUp()
    await sh('echo x >mfs/f')
    const write = `${ATTEMPT}
view = mmap.mmap(os.open('${whole}', os.O_RDWR), 0); view[:1] = b'X'; print(attempt(view.flush))`
    expect(await python(write)).toBe('EROFS')
    await expect.poll(() => sh(`cat ${whole}`), { timeout: 30_000 }).toBe('fixed')
  })

  test('takes a refused write out of the mappings of a read-only file', async () => {
    const { sh, pausedPython, whole } = await setUp()
    await sh('echo x >mfs/f')
    const { first, resume } = await pausedPython(`${ATTEMPT}
fd = os.open('${whole}', os.O_RDWR); view = mmap.mmap(fd, 0, prot=mmap.PROT_READ); view[0]
print(attempt(os.pwrite, fd, b'X', 0))
for _ in sys.stdin: print(view[:].decode())`)
    expect(first).toBe('EROFS')
    await expect.poll(resume, { timeout: 30_000 }).toBe('fixed')
  })

  test('lists the pins as they are now, though the kernel caches listings', async () => {
    const { sh, pins, cid } = await setUp()
    for (let round = 0; round < 2; round++) {
      expect(await sh('ls ipfs')).toBe('')
      pins.push(cid)
      expect(await sh('ls ipfs')).toBe(formatCid(cid))
      pins.pop()
    }
  })
})
