// Real containers from a busybox image, under runc.
import { once } from 'node:events'
import { readdirSync, readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { createInterface } from 'node:readline'
import { beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest'
import { describeTree, startRegistry } from '../../scripts/image-checks.mjs'
import { canMount, hasTools, isRoot } from '../support/requirements.js'
import { MAIN, sharedSandbox } from '../support/sandbox.js'

// It has no /proc, /sys or working directory. busybox gives up a setuid bit by itself, so the system's `id` comes along.
const BUILD = String.raw`
mkdir root; cd root; mkdir -p bin dev etc/old srv tmp; chmod 1777 tmp; cp $(command -v busybox) bin/
for name in $(busybox --list); do [ -e bin/$name ] || ln -s busybox bin/$name; done
install -m 4755 /usr/bin/id bin/suid-id; cp -L --parents $(ldd /usr/bin/id | grep -o "/[^ ]*") .
printf 'root:x:0:0::/root:/bin/sh\napp:x:1000:1001::/home/app:/bin/sh\n' >etc/passwd
printf 'app:x:1001:\nstaff:x:50:other,app\n' >etc/group
mknod -m 666 srv/null c 1 3; echo old >etc/old/f; echo a >srv/a; ln srv/a srv/b; echo x >srv/owned; chown 1000:50 srv/owned
head -c 3000000 /dev/urandom >srv/large; ln -s /etc srv/link; chown 7:8 .; chmod 751 .; touch -d @1000.5 . etc; cd ..
tar --format=pax -cf root.tar -C root .; umoci init --layout layout; umoci new --image layout:v1
umoci raw add-layer --image layout:v1 root.tar
umoci config --image layout:v1 --config.entrypoint sh --config.entrypoint -c --config.env A=image --config.env B=image \
  --config.cmd 'echo $A $B $HOME $PWD $(id -u) $(id -G)' --config.user app --config.workingdir /work/here`

const CHANGE = `cd /; rm -r etc/old srv/b; mkdir etc/old; echo new >etc/old/g; ln etc/old/g h; rm srv/link; mkdir srv/link
  echo more >>srv/owned; chmod 4700 h; mkfifo p; touch work/here/kept; chmod 755 /`

describe.runIf(isRoot() && canMount() && hasTools('umoci', 'runc', 'busybox'))('image run', () => {
  const box = sharedSandbox()
  const argsOf = (flags, script) => ['image', 'run', 'box', '--offline', ...flags, ...(script ? ['--', script] : [])]
  const run = (script, ...flags) => box.try(argsOf(flags, script))
  const output = (script, ...flags) => box.cidfs(...argsOf(flags, script))
  const named = async (name) =>
    JSON.parse(await box.cidfs('image', 'ls', '--json')).images.find((image) => image.name === name)
  const leftovers = () => [
    ...readdirSync(`${box.repo}/work`),
    ...(readFileSync('/proc/mounts', 'utf8').match(`${box.repo}/work`) ?? []),
  ]
  let imported

  /** Returns once the script has printed a line. */
  async function start(script, ...flags) {
    const child = box.spawn(process.execPath, [MAIN, ...argsOf(flags, script)])
    const exited = once(child, 'exit').then(([status]) => status)
    await Promise.race([once(createInterface(child.stdout), 'line'), exited.then(() => expect.unreachable('it ended'))])
    return { child, exited }
  }

  beforeAll(async () => {
    await box.sh(BUILD)
    imported = JSON.parse(await box.cidfs('image', 'import', 'oci:layout:v1', '--name', 'box', '--json'))
  })

  it("has the image's command, environment, user and directory, unless flags say otherwise", async () => {
    expect(await output()).toBe('image image /home/app /work/here 1000 1001 50')
    box.env.B = 'ours'
    expect(await output('', '-e', 'A=a=b', '--env', 'B', '--user', '5:staff', '--workdir', '/tmp')).toBe(
      'a=b ours / /tmp 5 50',
    )
    expect(await run('', '--user', 'nobody')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('no user "nobody"'),
    })
    expect(await run('', '--entrypoint', 'absent')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('absent'),
    })
    expect(leftovers()).toEqual([])
  })

  it("passes the streams and the status, has the root's attributes, setuid and no device, and no network", async () => {
    const script =
      'cat; stat -c "%a %u:%g %Y" /; suid-id -u; ls /sys/class/net; echo >/dev/null; echo >/srv/null; exit 7'
    expect(await box.try(argsOf([], script), { input: 'typed\n' })).toMatchObject({
      code: 7,
      stdout: 'typed\n751 7:8 1000\n0\nlo\n',
      stderr: expect.stringMatching(/^[^\n]*\/srv\/null: Permission denied\n$/),
    })
  })

  it.runIf(hasTools('script'))('has a terminal when it is given one', async () => {
    const command = `"${process.execPath}" "${MAIN}" image run box --offline -- 'tty; exit 4'`
    const child = box.spawn('script', ['-qec', command, '/dev/null'])
    const [text, [status]] = await Promise.all([child.stdout.toArray(), once(child, 'exit')])
    expect([text.join(''), status]).toEqual([expect.stringContaining('/dev/pts/0'), 4])
  })

  it('keeps the CID when nothing changed, whatever it had to mount on', async () => {
    await box.sh('mkdir shared; echo given >given')
    const volumes = ['--volume', 'shared:/srv/link/new/dir', '--volume', 'given:/given:ro', '--network', 'host']
    const script = 'cat /given /srv/large >/etc/new/dir/copy; echo >/given || head -n 1 /etc/new/dir/copy'
    expect(await output(script, '--user', '0', '--commit', 'same', ...volumes)).toBe('given')
    expect(await named('same')).toMatchObject({ cid: imported.image, rootfs: imported.cid })
  })

  it('passes signals on, and ends a program that does not handle them, beside a mount and each other', async () => {
    const mount = await box.mount()
    const [handling, plain] = await Promise.all([
      start('trap "exit 9" TERM; echo; sleep 100 & wait'),
      start('echo; exec sleep 100'),
    ])
    expect(readFileSync('/proc/mounts', 'utf8')).not.toContain(`${box.repo}/work`)
    await mount.unmount()
    for (const { child } of [handling, plain]) child.kill('SIGTERM')
    expect([await handling.exited, await plain.exited, leftovers()]).toEqual([9, 143, []])
  })

  it('ends with a run that was killed, after which the next one clears up', async () => {
    const { child, exited } = await start('echo; exec sleep 100')
    const pid = readFileSync(`${box.repo}/work/${leftovers()[0]}/pid`, 'utf8')
    child.kill('SIGKILL')
    await exited
    await vi.waitFor(() => box.sh(`! grep -qs . /proc/${pid}/cmdline`), 30_000)
    expect(leftovers()).toHaveLength(1)
    await output('true')
    expect(leftovers()).toEqual([])
  })

  it('runs by its CID in another repo, and fetches only what it uses', async () => {
    const server = box.spawn(process.execPath, [MAIN, 'serve', '--listen', '127.0.0.1:0', '--offline', '--json'])
    const { url } = JSON.parse((await once(createInterface(server.stdout), 'line'))[0])
    const said = await box.cidfs('image', 'run', `/ipfs/${imported.image}`, '--repo', 'second', '--gateway', url)
    server.kill()
    expect(said).toBe('image image /home/app /work/here 1000 1001 50')
    expect(Number.parseInt(await box.sh('du -sb second/packs'), 10)).toBeLessThan((await named('box')).size - 3_000_000)
  })

  it('gives up on a silent gateway at a signal or the timeout, and leaves nothing', async () => {
    const server = createServer()
    await once(server.listen(0, '127.0.0.1'), 'listening')
    onTestFinished(() => server.close().closeAllConnections())
    const args = [
      'image',
      'run',
      imported.image,
      '--repo',
      'third',
      '--gateway',
      `http://127.0.0.1:${server.address().port}`,
    ]
    const child = box.spawn(process.execPath, [MAIN, ...args, '--timeout', '10m'])
    await once(server, 'request')
    child.kill('SIGINT')
    expect((await once(child, 'exit'))[0]).toBe(130)
    expect(await box.try([...args, '--timeout', '300ms'])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('cannot fetch block'),
    })
    expect(readdirSync(box.path('third/work'))).toEqual([])
  })

  describe('with --commit', () => {
    let mount
    beforeAll(async () => {
      await output(CHANGE, '--user', 'root', '--commit', 'changed')
      mount = await box.mount('--root', (await named('changed')).rootfs, '--attribs', 'maximal', { at: 'changed' })
    })

    it('stores a hard link to a file that was there only for the run', async () => {
      await output('ln /etc/hosts /hosts', '--user', '0', '--commit', 'linked')
      expect(await box.cidfs('cat', `${(await named('linked')).rootfs}/hosts`)).toContain('localhost')
    })

    it('leaves the changes where the error says, if they cannot be stored', async () => {
      const script =
        'echo work >/precious; for i in $(seq 21); do n=$(printf %0200d 0); mkdir -p /new/$n; mv /top /new/$n; mv /new /top; done'
      const { code, stderr } = await run(`mkdir /top; ${script}`, '--user', '0', '--commit', 'deep')
      const upper = /are left in (\S+):/.exec(stderr)[1]
      expect((await run('true')).stderr).toContain('holds changes that were not stored')
      expect([code, readFileSync(`${upper}/precious`, 'utf8')]).toEqual([1, 'work\n'])
      await box.sh(`rm -rf $(dirname ${upper})`)
    })

    it('stores the changes, and nothing that was there only for the run', async () => {
      const script =
        'cd changed; echo * etc/* etc/old/* srv/* work/*/*; stat -c "%n %F %a %u %h" h p srv/a srv/owned; stat -c %a .'
      expect((await box.sh(script)).replace(/ lib\w*/g, '').split('\n')).toEqual([
        'bin dev etc h p srv tmp work etc/group etc/old etc/passwd etc/old/g srv/a srv/large srv/link srv/null srv/owned work/here/kept',
        'h regular file 4700 0 2',
        'p fifo 644 0 1',
        'srv/a regular file 644 0 1',
        'srv/owned regular file 644 1000 1',
        '755',
      ])
    })

    it.runIf(hasTools('docker-registry', 'skopeo'))(
      'is pushed, and unpacks with skopeo and umoci as it mounts',
      async () => {
        const registry = await startRegistry(box.dir)
        onTestFinished(() => registry.stop())
        const digest = await box.cidfs('image', 'export', 'changed', `docker://${registry.host}/changed:1`)
        expect(await box.cidfs('image', 'export', 'changed', 'docker-archive:changed.tar')).toBe(digest)
        await box.sh(`skopeo copy -q --insecure-policy docker-archive:changed.tar oci:loaded:1
        skopeo copy -q --insecure-policy --src-tls-verify=false docker://${registry.host}/changed@${digest} oci:pulled:1
        umoci unpack --image pulled:1 bundle`)
        expect(await describeTree(box.path('bundle/rootfs'))).toEqual(await describeTree(mount.dir))
      },
    )
  })

  describe.runIf(hasTools('unshare', 'setpriv'))('without root', () => {
    // In a mount namespace that has a /dev/fuse for all, the checkout within reach, and an account for the user.
    const asUser = (prepare, script) =>
      box.run('unshare', [
        '--mount',
        'bash',
        '-euc',
        `
        mkdir -p own tools; chown 1234 own; chmod -R a+rX layout; mount -t tmpfs none tools; cd tools
        mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse; touch node; mount --bind "$0" node
        mkdir cidfs; mount --rbind "$1" cidfs; cd ..
        echo tester:x:1234:1234::/:/bin/sh >tools/passwd; mount --bind tools/passwd /etc/passwd
        ranges() { echo "$1" >tools/ids; for file in /etc/subuid /etc/subgid; do mount --bind tools/ids $file; done; }
        cidfs() { setpriv --reuid=1234 --regid=1234 --clear-groups tools/node tools/cidfs/dist/cli/main.js --repo own/repo --offline -q "$@"; }
        ${prepare}; cidfs image import oci:layout:v1 --name box >/dev/null; ${script}`,
        process.execPath,
        MAIN.replace(/\/dist\/.*/, ''),
      ])

    it.runIf(hasTools('newuidmap'))("has the image's users when there are subordinate ids", async () => {
      const script = `cidfs image run box; cidfs image run box -u 0 --commit new -- 'rm -r /etc/old; mkdir /etc/old; echo >>/srv/owned'
        cidfs image run new -- 'ls /etc/old; stat -c %u:%g:%s /srv/owned'; ls own/repo/work`
      expect(await asUser('ranges tester:200000:65536', script)).toMatchObject({
        stdout: 'image image /home/app /work/here 1000 1001 50\n1000:50:3\n',
        stderr: '',
      })
    })

    it('has only root otherwise, keeps the owners in a commit, and says what is missing for more', async () => {
      const script = `cidfs image run box -u 0 --network host --commit new -- 'id -u; echo >>/srv/owned'
        cidfs tar export $(cidfs image ls | awk '/^new/ { print $2 }')/rootfs/srv/owned | tar -tv --numeric-owner; cidfs image run box`
      const { stdout, stderr } = await asUser('ranges ""', script)
      expect([stdout, stderr]).toEqual([
        expect.stringMatching(/^0\n\S+ 1000\/50 +3 /),
        expect.stringContaining('/etc/subuid'),
      ])
    })
  })
})
