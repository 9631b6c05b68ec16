import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { createConnection } from 'node:net'
import { describe, expect, test } from 'vitest'
import { DRIVERS } from '../support/drivers.js'
import { canMount, hasTools, isRoot } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'

/** Dirties a shared mapping, signals the server, and holds the mapping until the test ends. */
const MAPPER = `
import mmap, os, signal, sys
data = open('want', 'rb').read()
fd = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT); os.ftruncate(fd, len(data))
held = mmap.mmap(fd, len(data)); held[:] = data
os.kill(int(sys.argv[2]), signal.SIGTERM); signal.pause()`

describe.runIf(canMount())('a server', () => {
  test('saves and ends on SIGTERM though its $PATH and $TMPDIR lead into its own mount', async () => {
    const box = sandbox()
    await box.sh('ln -s mnt/mfs/bin linked')
    const usual = box.env
    const repo = box.path('deep'.repeat(30))
    box.env = {
      ...usual,
      PATH: `${box.path('linked')}:${box.path('mnt/mfs/bin')}:${usual.PATH}`,
      TMPDIR: box.path('mnt/mfs'),
    }
    const mount = await box.mount('--repo', repo)
    box.env = usual
    writeFileSync(`${mount.mfs}/note`, 'precious')
    expect(await mount.kill('SIGTERM')).toBe(0)
    expect(await box.sh(`cidfs get /mfs/note note --repo ${repo} >/dev/null; cat note; ls mnt`)).toBe('precious')
  })

  test.runIf(process.platform === 'linux' && hasTools('python3')).each(DRIVERS)(
    'on %s saves mapped pages at SIGTERM',
    async (driver) => {
      const box = sandbox()
      await box.sh('head -c 16M /dev/urandom >want')
      const mount = await box.mount('--driver', driver)
      box.spawn('python3', ['-c', MAPPER, `${mount.mfs}/a\nb`, String(mount.pid)])
      expect(await mount.exited).toBe(0)
      expect(await box.sh(`cidfs get $'/mfs/a\\nb' got >/dev/null; cmp want got && echo same`)).toBe('same')
    },
  )

  test('outlives an exception and a rejection, and logs them with the time', async () => {
    const box = sandbox()
    const faults = `process.on('SIGUSR2', () => { Promise.reject(new Error('rejected')); throw new Error('thrown') })`
    writeFileSync(box.path('faults.cjs'), faults)
    box.env = { ...box.env, NODE_OPTIONS: `--require ${box.path('faults.cjs')}`, JOURNAL_STREAM: '' }
    const mount = await box.mount()
    writeFileSync(`${mount.mfs}/f`, 'unsaved')
    process.kill(mount.pid, 'SIGUSR2')
    await expect
      .poll(mount.warnings, { timeout: 60_000 })
      .toEqual([
        expect.stringMatching(/^\d{4}-\S+Z .*internal error: Error: thrown/),
        expect.stringMatching(/internal error: Error: rejected/),
      ])
    expect(readFileSync(`${(await mount.remount()).mfs}/f`, 'utf8')).toBe('unsaved')
  })

  test('ends though a caller has connected and says nothing', async () => {
    const box = sandbox()
    const mount = await box.mount()
    const caller = createConnection(`${box.repo}/mounts/owner.sock`).resume()
    await once(caller, 'connect')
    const hungUp = once(caller, 'close')
    await mount.unmount()
    expect(await hungUp).toEqual([false])
  })

  test.each([
    [['mnt', '--repo', 'mnt/mfs/repo'], 'the repo, .* would be inside the mount'],
    [['mnt', '--daemon', '--config', 'mnt/mfs/config'], 'the config file, .* would be inside the mount'],
    [['repo/leases'], 'it is a part of the repo'],
  ])('refuses to mount %j, where it would wait for itself', async (args, message) => {
    const box = sandbox()
    expect(await box.try(['mount', ...args])).toMatchObject({ code: 1, stderr: expect.stringMatching(message) })
    expect(await box.sh('ls')).toBe('')
  })

  test.runIf(isRoot())("unmounts and mounts with 0 bytes free, and then lets go of the repo's disk", async () => {
    const script = `mkdir disk; mount -t tmpfs -o size=200m none disk; export CIDFS_REPO=disk/repo
      cidfs mount mnt --daemon; echo kept >mnt/mfs/f; sync mnt/mfs/f; cat /dev/zero >disk/filler || true
      cidfs unmount mnt; cat /dev/zero >>disk/filler || true
      cidfs mount mnt --daemon --verbose; cat mnt/mfs/f; cidfs unmount mnt; umount disk`
    expect(await sandbox().sh(script)).toBe('kept')
  })
})
