import { readFileSync, writeFileSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { DRIVERS } from '../support/drivers.js'
import { canMount, hasTools, isRoot } from '../support/requirements.js'
import { MAIN, sandbox } from '../support/sandbox.js'

const isMounted = async (box) => (await box.sh('mount')).includes(box.dir)
const failure = (code, pattern) => ({
  code,
  stdout: '',
  stderr: expect.stringMatching(new RegExp(`^cidfs: .*${pattern}.*\n$`)),
})

describe.runIf(canMount())('mount', () => {
  describe.each(DRIVERS)('on %s', (driver) => {
    test.each(['SIGINT', 'SIGTERM'])('commits and unmounts on %s, even with a file open', async (signal) => {
      const box = sandbox()
      const mount = await box.mount('--driver', driver)
      const file = await open(join(mount.mfs, 'f'), 'w')
      await file.write('unsaved')
      expect(await mount.kill(signal)).toBe(0)
      await file.close().catch(() => {})
      expect(await isMounted(box)).toBe(false)
      expect(await box.sh('cidfs get /mfs/f copy >/dev/null; cat copy')).toBe('unsaved')
    })
  })

  test('--daemon returns when ready; status shows it, and unmount waits until it is not in use', async () => {
    const box = sandbox()
    await box.sh(`cidfs mount 'my mount, new' --daemon; cd my*/mfs; echo x >f`)
    expect(await box.cidfs('status')).toMatch(/mounted +\/.*my mount, new \(common, .*process \d+\)/)
    await expect(box.sh('cd my*/mfs; cidfs unmount')).rejects.toThrow('is busy')
    expect(await box.sh('cidfs unmount; ls my*; cidfs status | tail -1')).toBe('mounted  nothing')
  })

  test('with no directory makes the three mounts of the config', async () => {
    const box = sandbox()
    writeFileSync(box.path('config'), JSON.stringify({ Mounts: { IPFS: '~/a/ipfs', IPNS: '~/a/ipns', MFS: '~/b' } }))
    const script = `cidfs mount --daemon --config config; echo x >b/f; cidfs pin add /mfs >/dev/null; cat a/ipfs/*/f
      ls -d a/ipns/local; cidfs unmount b`
    expect(await box.sh(script)).toBe('x\na/ipns/local')
    expect(await isMounted(box)).toBe(false)
  })

  test('a read-only --root keeps its directory from collection, and not the rest of the tree', async () => {
    const box = sandbox()
    await box.mount()
    await box.sh('mkdir mnt/mfs/site; echo page > mnt/mfs/site/index; head -c 8M /dev/urandom > mnt/mfs/large')
    await box.mount('--root', '/mfs/site', '--read-only', { at: 'frozen' })
    await box.sh('rm -r mnt/mfs/*; cidfs gc')
    expect(await box.sh('cat frozen/index; du -sm repo/packs | cut -f1')).toBe('page\n1')
  })

  test('--root shows one tree: writable under /mfs, and read-only any number of times', async () => {
    const box = sandbox()
    const cid = await box.sh('mkdir d; echo x >d/f; cidfs add d --to /mfs/site')
    await Promise.all([box.mount('--root', '/mfs/site'), box.mount('--root', cid, { at: 'frozen' })])
    await box.sh('echo y >mnt/g')
    await box.mount('--root', '/mfs/site', '--read-only', { at: 'snapshot' })
    expect(await box.sh('echo z >mnt/h; echo frozen/* snapshot/*')).toBe('frozen/f snapshot/f snapshot/g')
    await expect(box.sh('touch snapshot/new')).rejects.toThrow('Read-only')
  })

  test.runIf(isRoot())('--squash-owner hides owners and keeps them, and --read-only refuses changes', async () => {
    const box = sandbox()
    await box.sh('touch f; chown 12:34 f; cidfs add f --to /mfs/f')
    await box.mount('--squash-owner', '--read-only')
    expect(await box.sh('stat -c %u:%g mnt/mfs/f; cidfs stat /mfs/f | grep owner')).toBe('0:0\nowner    12:34')
    await expect(box.sh('rm mnt/mfs/f')).rejects.toThrow('Read-only')
    expect(readFileSync('/proc/mounts', 'utf8')).toMatch(new RegExp(`${box.dir}/mnt \\S+ ro,nosuid,nodev`))
  })

  test('says in one line why it cannot, and disturbs nothing', async () => {
    const box = sandbox()
    await box.mount()
    await box.sh('mkdir full; touch full/f; echo kept >mnt/mfs/f')
    const cases = [
      [['second'], 1, 'already mounted at'],
      [['mnt', '--repo', 'other'], 1, 'is busy: it is already mounted'],
      [['full', '--repo', 'other', '--daemon'], 1, 'not empty'],
      [['full/f', '--repo', 'other'], 1, 'not a directory'],
      [['x', '--root', '/ipfs/nonsense'], 1, 'not a valid CID'],
      [['x', '--root', '/mfs/f', '--read-only'], 1, 'not a directory'],
      [['x', '--allow-suid'], 2, 'need --root'],
      [['x', '--attribs', 'most'], 2, 'minimal'],
    ]
    for (const [args, code, message] of cases)
      expect(await box.try(['mount', ...args])).toMatchObject(failure(code, message))
    expect(await box.sh('cat mnt/mfs/f')).toBe('kept')
  })
})

describe.runIf(canMount() && isRoot() && hasTools('unshare', 'setpriv', 'fusermount3'))(
  'in a private namespace',
  () => {
    /** Runs a script as nobody, with a /dev that `devices` has filled. Node and the package are bound where it may go. */
    function asUser(box, devices, script) {
      const root = join(MAIN, '../../..')
      const setUp = `mkdir home package; chown 65534 home; touch node; mount --bind ${process.execPath} node
      mount -t tmpfs tmpfs package; cp -r ${root}/package.json ${root}/dist package; mkdir package/node_modules
      mount --bind ${root}/node_modules package/node_modules
      mount -t tmpfs -o mode=755 tmpfs /dev; mknod -m 666 /dev/null c 1 3; mknod -m 666 /dev/full c 1 7; ${devices}
      cd home; exec setpriv --reuid 65534 --regid 65534 --clear-groups bash -ec "$0"`
      const prelude = 'export CIDFS_REPO=$PWD/repo; cidfs() { ../node ../package/dist/cli/main.js "$@" --offline; }'
      return box.run('unshare', [
        '--mount',
        '--pid',
        '--kill-child',
        '--mount-proc',
        'bash',
        '-ec',
        setUp,
        `${prelude}; ${script}`,
      ])
    }

    test.each(DRIVERS)('an unprivileged user can mount with %s', async (driver) => {
      const mount = `cidfs mount m --daemon --quiet --driver ${driver}`
      const script = `${mount}; echo mine >m/mfs/f; cidfs unmount m --quiet; ${mount}; stat -c %u m/mfs/f; cat m/mfs/f
      cidfs unmount --quiet; ls m`
      const result = await asUser(sandbox(), 'mknod -m 666 /dev/fuse c 10 229', script)
      expect(result).toMatchObject({ code: 0, stdout: '65534\nmine\n', stderr: '' })
    })

    test.each([
      ['true', 'cidfs mount m', 'no working /dev/fuse.*modprobe'],
      ['mknod -m 600 /dev/fuse c 10 229', 'cidfs mount m --daemon', 'permission denied on /dev/fuse'],
      ['mknod -m 666 /dev/fuse c 10 229', 'cidfs mount ../not-mine', 'permission denied; choose a directory'],
      ['mknod -m 666 /dev/fuse c 10 229', 'cidfs mount m --root /mfs --allow-dev', 'need root'],
    ])('after `%s`, `%s` says %s', async (devices, script, message) => {
      expect(await asUser(sandbox(), devices, script)).toMatchObject(failure(1, message))
    })
  },
)
