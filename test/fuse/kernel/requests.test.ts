// Round trips are nearly all that small files cost, and their number does not vary from run to run.
import { describe, expect, test } from 'vitest'
import { ROOT_ID } from '../../../src/vfs/inode-table.js'
import { kernelMount } from '../../support/kernel-mount.js'
import { canMountKernel } from './requirements.js'

const FILES = 100
const FILL = `for d in a b c d; do mkdir $d; for f in $(seq ${FILES / 4}); do echo line $f >$d/$f; done; done`
/** Notices go in order, so this waits for those before it. */
const noticesSent = (vfs) => vfs.onEntryChanged(ROOT_ID, 'absent')
const total = (counts) => Object.values(counts).reduce((sum, count) => sum + count, 0)

describe.runIf(canMountKernel())('the number of requests', () => {
  test('is none a file for a warm grep, find or ls -l', async () => {
    const { sh, vfs, requestsOf } = await kernelMount({ schema: 'common' })
    const look = 'grep -rc line . >/dev/null; find . -size +0 >/dev/null; ls -lR >/dev/null'
    await sh(`${FILL}; ${look}`)
    await noticesSent(vfs)
    await sh(`${look}; ${look}`)
    // Each program asks about the filesystem once or twice, however many files it has.
    const { statfs = 0, getxattr = 0, ...others } = await requestsOf(look)
    expect(others).toEqual({})
    expect(statfs + getxattr).toBeLessThan(8)
  })

  test('is a few a directory for the grep after the one that read the files', async () => {
    const { sh, vfs, requestsOf } = await kernelMount({ schema: 'common' })
    await sh(`${FILL}; grep -rc line . >/dev/null`)
    await noticesSent(vfs)
    const counts = await requestsOf('grep -rc line . >/dev/null')
    expect(total(counts)).toBeLessThan(FILES / 4)
  })

  test('is one READ for a small file that was listed and never read', async () => {
    const first = await kernelMount()
    await first.sh(FILL)
    const { cid } = await first.tree.snapshot()
    const { sh, requestsOf } = await kernelMount({ schema: 'common', dag: first.tree.dag, cid })
    await sh('ls -R >/dev/null; cat a/1 >/dev/null; stat . * >/dev/null')
    const { getattr = 0, ...others } = await requestsOf('cat b/* c/* >/dev/null')
    expect(others).toEqual({ read: FILES / 2 })
    // One for each directory, at most.
    expect(getattr).toBeLessThanOrEqual(2)
  })

  test.each([false, true])('is bounded for an untar, with writeback %s', async (writeback) => {
    const { box, sh, requestsOf } = await kernelMount({ schema: 'common', writeback })
    await box.sh(`mkdir t; cd t; ${FILL}; tar -cf ../t.tar -b 2048 *`)
    await sh('echo first >first; mkdir more; ls more')
    const counts = await requestsOf('tar -xf ../t.tar -b 2048')
    expect(counts).toMatchObject({ mknod: FILES, write: FILES })
    expect(Object.keys(counts)).toEqual(expect.not.arrayContaining(['open', 'create', 'release', 'opendir']))
    expect(total(counts) / FILES).toBeLessThan(writeback ? 10.5 : 9.5)
  })

  test.each([
    [false, 1024, 1024],
    [true, 1, 8],
  ])('for 1,024 small writes, with writeback %s, is from %i to %i', async (writeback, least, most) => {
    const { requestsOf } = await kernelMount({ writeback })
    const counts = await requestsOf('dd if=/dev/zero of=f bs=1K count=1024 status=none')
    expect(counts.write).toBeGreaterThanOrEqual(least)
    expect(counts.write).toBeLessThanOrEqual(most)
    expect(total(counts) - counts.write).toBeLessThan(12)
  })

  test('has no READ for what was just written through a writeback cache', async () => {
    const { sh, requestsOf } = await kernelMount({ writeback: true })
    await sh(FILL)
    expect(await requestsOf('grep -rc line . >/dev/null')).not.toHaveProperty('read')
  })
})
