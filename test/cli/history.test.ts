import { describe, expect, test } from 'vitest'
import { canMount } from '../support/requirements.js'
import { MAIN, sandbox } from '../support/sandbox.js'

test('ls, cat and diff need no mount', async () => {
  const box = sandbox()
  const [a, b] = (
    await box.sh(`
      mkdir -p a/sub a/gone; echo hello >a/f; echo 1 >a/sub/p; ln -s f a/link; chmod 4751 a/f; touch -d @86400 a/f
      cp -a a b; rm -r b/gone; echo 2 >b/sub/p; chmod 600 b/f; touch b/$'new\\tline\\n'
      cidfs add a; cidfs add b`)
  ).split('\n')
  const [names, long, bytes, lines, totals, json, link, directory] = await Promise.all([
    box.cidfs('ls', b),
    box.cidfs('ls', '-l', a),
    box.cidfs('cat', `${a}/f`, '--offset', '1', '--length', '3'),
    box.cidfs('diff', a, b),
    box.cidfs('diff', a, b, '--stat', '--attribs', 'minimal', '--json'),
    box.cidfs('diff', a, b, '--json'),
    box.try(['cat', `${a}/link`]),
    box.try(['cat', a]),
  ])
  expect([names, bytes]).toEqual(['f\nlink\n"new\\tline\\n"\nsub', 'ell'])
  expect(long).toMatch(/^-rwsr-x--x 1 \d+ \d+ +6 +1970-01-02T00:00:00Z f\ndrwx.* gone\nlrwx.* link -> f\ndrwx.* sub$/)
  expect(lines).toBe('P\tf\nD\tgone\nA\t"new\\tline\\n"\nM\tsub/p')
  expect(JSON.parse(totals)).toEqual({ added: 1, deleted: 1, modified: 1, attributes: 1 })
  expect(JSON.parse(json).changes.slice(0, 2)).toMatchObject([
    { kind: 'P', path: 'f', old: { mode: 0o4751, size: 6 }, new: { mode: 0o600 } },
    { kind: 'D', path: 'gone', old: { type: 'directory' }, new: null },
  ])
  expect(link).toMatchObject({ code: 1, stdout: '', stderr: expect.stringContaining('is a symlink to "f"') })
  expect(directory).toMatchObject({ code: 1, stderr: expect.stringContaining('is a directory') })
  if (process.platform !== 'linux') return
  const onTerminal = `script -qec '"${process.execPath}" "${MAIN}" diff ${a} ${b} --offline' /dev/null`
  expect(await box.sh(`NO_COLOR= TERM=xterm ${onTerminal}`)).toContain('\x1b[31mD\tgone\x1b[0m')
})

describe.runIf(canMount())('under a mount', () => {
  test('a snapshot has the unsaved writes, and restoring the root spares what has not changed', async () => {
    const box = sandbox()
    const mount = await box.mount()
    const output = await box.sh(`
      cd mnt/mfs; mkdir -p work/sub; echo one >work/a; ln work/a linked; echo keep >work/log; chmod 750 .
      setfattr -n user.k -v v work/a 2>/dev/null || true
      cid=$(cidfs snapshot add s)
      exec 3>>work/log; cd work
      echo two >a; rm -r sub ../linked; mkdir ../extra; chmod 700 ..; ls -lR .. >/dev/null; test ! -e sub
      cat ../../snapshots/s/work/a
      test "$(cidfs restore /mfs --from s)" = "$cid"
      diff -r .. ../../snapshots/s; test a -ef ../linked; ls -ld .. | cut -c1-10; ls . ..
      echo more >&3; cat a log
      cidfs restore /mfs/work/a --undo >/dev/null; cat a
      (! touch ../../snapshots/s/x 2>&1) | grep -o Read-only
      cidfs snapshot rm s; test ! -e ../../snapshots/s`)
    expect(output).toBe('one\ndrwxr-x---\n.:\na\nlog\nsub\n\n..:\nlinked\nwork\none\nkeep\nmore\ntwo\nRead-only')
    expect(mount.warnings()).toEqual([])
  })

  test("a key's tree has a history, and a snapshot can be mounted alone", async () => {
    const box = sandbox()
    await box.cidfs('key', 'gen', 'site')
    await box.mount()
    const output = await box.sh(`
      echo one >mnt/ipns/site/index; cidfs snapshot add live /ipns/site >/dev/null
      echo two >mnt/ipns/site/index; cidfs rm /ipns/site/index
      time=$(cidfs log /ipns/site/index | sed -n 2p | cut -f1)
      ls mnt/snapshots | grep -cx "site@$time"; cat "mnt/snapshots/site@$time/index"
      cidfs restore /ipns/site --from "$time" >/dev/null; cat mnt/ipns/site/index`)
    expect(output).toBe('1\ntwo\ntwo')
    await box.mount('--root', '/snapshots/live', { at: 'past' })
    expect(await box.sh('cat past/index')).toBe('one')
  })

  test('a directory that holds a --root mount is restored in place', async () => {
    const box = sandbox()
    await box.sh('mkdir d; echo one >d/f; cidfs add d --to /mfs/a/b; cidfs snapshot add s')
    const mount = await box.mount('--root', '/mfs/a/b')
    await box.sh('echo two >mnt/f; cidfs restore /mfs/a --from s; echo more >>mnt/f')
    await mount.unmount()
    expect(await box.cidfs('cat', '/mfs/a/b/f')).toBe('one\nmore')
  })

  test.runIf(process.platform === 'linux' && process.getuid() === 0)(
    'other users cannot enter snapshots/',
    async () => {
      const box = sandbox()
      await box.mount('--allow-other')
      await box.sh('echo open >mnt/mfs/f; cidfs snapshot add s; cat mnt/snapshots/s/f')
      const asNobody = (path) => box.run('cat', [path], { uid: 65534, gid: 65534 })
      expect((await asNobody('mnt/mfs/f')).stdout).toBe('open\n')
      expect((await asNobody('mnt/snapshots/s/f')).stderr).toContain('Permission denied')
    },
  )
})
