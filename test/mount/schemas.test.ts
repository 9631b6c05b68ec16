import { describe, expect, test } from 'vitest'
import { WORKLOAD_DRIVERS } from '../support/drivers.js'
import { cidOf } from '../support/listing.js'
import { canMount, hasTools, isRoot } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'

/** Tries everything that a schema might hold, and prints the errors. */
const WRITE = `cd mnt/mfs; umask 022; say() { "$@" 2>&1 | sed 's/.*: //' || true; }
  echo x >tool; chown 12:34 tool; chmod 4750 tool; echo y >plain; chmod 600 plain; mkdir -m 1770 dir
  say ln plain twin; say mkfifo fifo; say mknod null c 1 3
  say setfattr -n user.a -v 1 plain; say setfattr -n trusted.b -v 2 plain; touch -d @1000 *`
const READ = `cd mnt/mfs; stat -c '%n %A %u:%g %Y' *; stat -c %h plain; getfattr -d -m - plain | grep = || true`

const EPERM = 'Operation not permitted'
const ENOTSUP = 'Operation not supported'
const SHOWN = {
  maximal: `dir drwxrwx--T 0:0 1000
fifo prw-r--r-- 0:0 1000
null crw-r--r-- 0:0 1000
plain -rw------- 0:0 1000
tool -rwsr-x--- 12:34 1000
twin -rw------- 0:0 1000
2
trusted.b="2"
user.a="1"`,
  common: `dir drwxrwx--T 0:0 1000
fifo prw-r--r-- 0:0 1000
plain -rw------- 0:0 1000
tool -rwsr-x--- 12:34 1000
twin -rw------- 0:0 1000
2
user.a="1"`,
  minimal: `dir drwxr-xr-x 0:0 0
plain -rw-r--r-- 0:0 0
tool -rwxr-xr-x 0:0 0
1`,
}

describe.runIf(canMount() && isRoot() && hasTools('getfattr')).each(WORKLOAD_DRIVERS)('schemas on %s', (driver) => {
  test.each([
    ['maximal', []],
    ['common', [EPERM, ENOTSUP]],
    ['minimal', [EPERM, EPERM, EPERM, ENOTSUP, ENOTSUP]],
  ])('%s keeps what its column says, and refuses the rest', async (schema, errors) => {
    const box = sandbox()
    const mount = await box.mount('--attribs', schema, '--driver', driver)
    expect(await box.sh(WRITE)).toBe(errors.join('\n'))
    // The widest schema shows all that was stored.
    await mount.remount('--attribs', 'maximal', '--driver', driver)
    expect(await box.sh(READ.replace('mfs', 'ipfs/$(getfattr --only-values -n ipfs.cid mnt/mfs)'))).toBe(SHOWN[schema])
    // The mount also remembers an mtime that the CID leaves out.
    expect(await box.sh(READ)).toBe(SHOWN[schema].replaceAll(/ 0$/gm, ' 1000'))
  })

  test('a narrower schema shows less, and strips nothing', async () => {
    const box = sandbox()
    let mount = await box.mount('--attribs', 'maximal', '--driver', driver)
    await box.sh(WRITE)
    mount = await mount.remount('--attribs', 'common', '--driver', driver)
    expect(await box.sh(READ)).toBe(SHOWN.common.replace('plain', 'null -r--r--r-- 0:0 1000\nplain'))
    await expect(box.sh('echo x >mnt/mfs/null')).rejects.toThrow(EPERM)

    mount = await mount.remount('--attribs', 'minimal', '--driver', driver)
    await box.sh('cd mnt/mfs; echo more >>plain; chown 5:5 plain; mv null zero; mv zero null')
    await mount.remount('--attribs', 'maximal', '--driver', driver)
    expect(await box.sh('cat mnt/mfs/twin; find mnt/mfs/plain -newermt 2020-01-01')).toBe('y\nmore\nmnt/mfs/plain')
    expect(await box.sh(`touch -d @1000 mnt/mfs/plain; ${READ}`)).toBe(SHOWN.maximal)
  })

  test('the computed attributes include unsaved writes, and are never listed or set', async () => {
    const box = sandbox()
    await box.mount('--driver', driver)
    const content = 'getfattr --only-values -n ipfs.content_cid f; echo'
    const script = `cd mnt/mfs; exec 3>f; printf 'hello world' >&3; cat ../ipfs/$(${cidOf('.')})/f; echo
      ${content}; before=$(${cidOf('f')}); chmod 600 f; [ $before != $(${cidOf('f')}) ]; ${content}
      getfattr -m - f; setfattr -n ipfs.cid -v x f 2>/dev/null || echo refused`
    const hello = 'bafkreifzjut3te2nhyekklss27nh3k72ysco7y32koao5eei66wof36n5e'
    expect(await box.sh(script)).toBe(`hello world\n${hello}\n${hello}\nrefused`)
  })

  test('ipfs/ is read-only, and a copy out of it is writable', async () => {
    const box = sandbox()
    await box.mount('--driver', driver)
    const cid = await box.sh(`mkdir mnt/mfs/d; echo x >mnt/mfs/d/f; ${cidOf('mnt/mfs/d')}`)
    for (const change of ['touch new', 'echo y >f', 'rm f', 'chmod 600 f', 'mv f g', 'mkdir ../d']) {
      await expect(box.sh(`cd mnt/ipfs/${cid}; ${change}`), change).rejects.toThrow('Read-only file system')
    }
    expect(await box.sh(`cp -r mnt/ipfs/${cid} out; stat -c %a out out/f`)).toBe('755\n644')
    await expect(box.sh('ls mnt/ipfs/.git')).rejects.toThrow('No such file')
  })
})
