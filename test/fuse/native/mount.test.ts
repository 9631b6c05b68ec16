// What only a real mount through libfuse shows. test/mount/ has what both drivers share.
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { beforeAll, describe, expect, test } from 'vitest'
import { can, DRIVERS } from '../../support/drivers.js'
import { cidOf } from '../../support/listing.js'
import { canMount, hasTools } from '../../support/requirements.js'
import { sandbox, sharedSandbox } from '../../support/sandbox.js'

const DRIVER = ['--driver', 'fuse-native']

describe.runIf(DRIVERS.includes('fuse-native') && canMount() && hasTools('getfattr'))('the fuse-native driver', () => {
  const box = sharedSandbox()
  let mount
  beforeAll(async () => {
    mount = await box.mount(...DRIVER)
  })

  test("shows a command's change as soon as it returns, to a program that has just read the old", async () => {
    const cid = await box.sh(`cd mnt/mfs; echo old >f; echo new >g; touch -r f g; cat f >/dev/null; ${cidOf('g')}`)
    const busy = box.spawn('sh', ['-c', 'while :; do cat mnt/mfs/f; sleep 0.05; done'], { stdio: 'ignore' })
    const script = `cidfs cp --force ${cid} /mfs/f >/dev/null; cat mnt/mfs/f
      cidfs cp --force /mfs /mfs/f >/dev/null; cat mnt/mfs/f/g`
    expect(await box.sh(script).finally(() => busy.kill())).toBe('new\nnew')
  })

  test('leaves an open file in place when a rename over it fails', async () => {
    const script = `cd mnt/mfs; mkdir src; echo x >src/x; echo kept >target; exec 3<target
      from=../ipfs/$(${cidOf('src')})/x
      ! "${process.execPath}" -e 'fs.renameSync(process.argv[1], "target")' $from 2>/dev/null
      cat - ../ipfs/$(${cidOf('.')})/target <&3; ls -A | grep -c hidden || true`
    expect(await box.sh(script)).toBe('kept\nkept\n0')
  })

  test('loses no append that goes through another name of a file', async () => {
    const script = 'cd mnt/mfs; : >a; ln a b; exec 3>>a 4>>b; echo 1 >&3; echo 22 >&4; echo 333 >&3; cat a b'
    expect(await box.sh(script)).toBe('1\n22\n333\n1\n22\n333')
  })

  if (!can('fuse-native', 'byteNames'))
    test('refuses a name that is not UTF-8, and makes no other', async () => {
      await box.sh('mkdir mnt/mfs/names')
      const name = Buffer.concat([Buffer.from(`${mount.mfs}/names/`), Buffer.from([0xff])])
      expect(() => writeFileSync(name, '')).toThrow(
        expect.objectContaining({ errno: -(process.platform === 'darwin' ? 92 : 84) }),
      )
      expect(await box.sh('ls -A mnt/mfs/names')).toBe('')
    })

  test('commits and ends when someone else unmounts it', async () => {
    await box.sh('echo saved >mnt/mfs/last')
    await box.sh(process.platform === 'linux' ? 'fusermount3 -u mnt' : 'umount mnt')
    expect([await mount.exited, mount.warnings()]).toEqual([0, []])
    await box.cidfs('get', '/mfs/last', 'last')
    expect(readFileSync(box.path('last'), 'utf8')).toBe('saved\n')
  })

  test('on SIGTERM while in use, keeps each acknowledged write and fails the later ones', async () => {
    const own = sandbox()
    // A shell would run what this name holds.
    const at = 'a b"$(touch ran)\''
    const busy = await own.mount(...DRIVER, { at })
    const file = await open(`${busy.mfs}/log`, 'w')
    await file.write('x')
    let acknowledged = 1
    const exited = busy.kill('SIGTERM')
    while (await file.write('x').catch(() => false)) acknowledged++
    await file.close().catch(() => {})
    expect(await exited).toBe(0)
    expect(JSON.parse(await own.cidfs('stat', '/mfs/log', '--json')).size).toBeGreaterThanOrEqual(acknowledged)
    expect(existsSync(own.path('ran'))).toBe(false)
  })
})
