import { describe, expect, test } from 'vitest'
import { flagsOf } from '../../src/cli/mount-helper.js'
import { canMount, hasTools, isRoot } from '../support/requirements.js'
import { MAIN, sandbox } from '../support/sandbox.js'

test.each([
  ['rw,dev,suid,nofail,_netdev,x-systemd.automount,X-mount.mkdir,comment=a,noatime', []],
  ['ro,noexec,allow_other,squash-owner', ['--read-only', '--forbid-exec', '--allow-other', '--squash-owner']],
  ['root=/mfs/a_b,gateway=http://h/?a=b', ['--root=/mfs/a_b', '--gateway=http://h/?a=b']],
  ['allow_suid,allow_dev,nosuid', ['--allow-dev']],
])('the mount options %s are the flags %j', (options, flags) => {
  expect(flagsOf(options.split(','))).toEqual(flags)
})

describe.runIf(canMount() && isRoot() && hasTools('unshare', 'mount.fuse'))('mount(8)', () => {
  /** mount.fuse looks for cidfs and node in the system's folders, so the script has a /usr/local/bin of its own. */
  const asAdministrator = (box, options, script) => {
    const setUp = `mkdir bin mnt; ln -s ${MAIN} bin/cidfs; touch bin/node
      mount --bind ${process.execPath} bin/node; mount --rbind bin /usr/local/bin; export PATH=/usr/local/bin:$PATH
      echo "${box.repo} ${box.path('mnt')} fuse.cidfs offline,${options} 0 0" >fstab`
    return box.run('unshare', [
      '--mount',
      '--pid',
      '--kill-child',
      '--mount-proc',
      'bash',
      '-ec',
      `${setUp}; ${script}`,
    ])
  }

  test('mounts a line of fstab silently and once, grants no suid or dev, and says why it cannot remount', async () => {
    const script = `mount -a -T fstab; mount -a -T fstab; findmnt -no VFS-OPTIONS mnt; echo kept >mnt/f
      mount -T fstab -o remount,ro mnt 2>&1 || true
      mount -i -o remount,ro mnt; touch mnt/g 2>&1 || true; umount mnt
      mount -t fuse.cidfs -o offline,ro,noexec "$PWD/repo" mnt; findmnt -no VFS-OPTIONS mnt; cat mnt/mfs/f`
    const { code, stdout, stderr } = await asAdministrator(sandbox(), 'nofail,_netdev,x-a=b,root=/mfs', script)
    expect({ code, stderr }).toEqual({ code: 0, stderr: '' })
    expect(stdout.trim().split('\n')).toEqual([
      'rw,nosuid,nodev,noatime',
      expect.stringMatching(/^cidfs: cannot remount .*unmount it and mount it again/),
      expect.stringContaining('Read-only'),
      'ro,nosuid,nodev,noexec,noatime',
      'kept',
    ])
  })

  test('names an option that it does not know', async () => {
    const { code, stderr } = await asAdministrator(sandbox(), 'sideways', 'mount -T fstab mnt')
    expect({ code, stderr }).toEqual({ code: 2, stderr: expect.stringMatching(/^cidfs: Unknown argument: sideways/) })
  })
})
