// A real image, made and unpacked by umoci, copied by skopeo, served by docker-registry and run by runc.
import { cpSync, statSync } from 'node:fs'
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest'
import { describeTree, PRIVILEGE_PROBE, runInContainer, startRegistry } from '../../scripts/image-checks.mjs'
import { formatCid } from '../../src/ipld/cid.js'
import { importImage } from '../../src/operations/image.js'
import { sharedSession, UNPRIVILEGED } from '../archive/support.js'
import { canMount, hasTools, isRoot } from '../support/requirements.js'
import { MAIN } from '../support/sandbox.js'

// busybox gives up a setuid bit by itself, so the system's `id` comes along, with its libraries.
const BUILD = `
umoci init --layout layout; umoci new --image layout:v1; umoci unpack --image layout:v1 build
layer() { (cd build/rootfs; eval "$2"); umoci repack --refresh-bundle --image layout:$1 build; }
layer v1 '
  mkdir -p bin dev proc etc/old srv tmp; chmod 1777 tmp; cp $(command -v busybox) bin/
  for name in sh cat; do ln bin/busybox bin/$name; done; ln -s busybox bin/ls
  install -m 4111 /usr/bin/id bin/suid-id; cp -L --parents $(ldd /usr/bin/id | grep -o "/[^ ]*") .
  mknod -m 666 dev/null c 1 3; mkfifo srv/pipe; echo old >etc/old/f; echo gone >etc/gone; echo file >etc/kind
  echo a >srv/a; ln srv/a srv/b; chown 70000:70001 srv/a; setfattr -n user.k -v v srv/a; echo x >srv/closed; chmod 0 srv/closed
  echo x >bin/capable; setcap cap_net_raw+ep bin/capable'
layer v1 'rm -r etc/old etc/gone etc/kind; mkdir etc/kind; echo new >etc/kind/f; echo file >etc/old; chmod 700 srv'
umoci config --image layout:v1 --config.cmd /bin/sh
umoci unpack --image layout:v1 bundle
head -c 300000 /dev/urandom >build/rootfs/bin/package
umoci new --image layout:v2; tar -cf v2.tar --xattrs -C build/rootfs .; umoci raw add-layer --image layout:v2 v2.tar`

const tools = ['umoci', 'skopeo', 'runc', 'busybox', 'docker-registry', 'setcap', 'setfattr', 'setpriv', 'openssl']

describe.runIf(isRoot() && canMount() && hasTools(...tools))('a busybox image', () => {
  const shared = sharedSession()
  const { box } = shared
  const cidOf = async (source) => formatCid((await importImage(shared.session, source, { dockerConfig: box.dir })).cid)
  const copyTo = (target) => box.sh(`skopeo copy -q --insecure-policy --dest-tls-verify=false oci:layout:v1 ${target}`)
  let imported
  let mount
  let registry

  beforeAll(async () => {
    await box.sh(BUILD)
    imported = JSON.parse(await box.cidfs('image', 'import', 'oci:layout:v1', '--json', '--to', '/mfs/busybox'))
    mount = await box.mount('--root', `/ipfs/${imported.cid}`, '--allow-other', '--allow-suid', '--allow-dev')
    registry = await startRegistry(box.dir)
    await copyTo(`docker://${registry.host}/busybox:v1`)
  })
  afterAll(() => registry?.stop())

  it('is reported with its config, its counts and its privileged entries', () => {
    expect(imported).toMatchObject({
      config: { os: 'linux', config: { Cmd: ['/bin/sh'] } },
      counts: { layers: 2, skipped: 0 },
      setuid: ['/bin/suid-id'],
      capabilities: ['/bin/capable'],
      devices: ['/dev/null'],
    })
    expect(shared.pins()).toContain(imported.cid)
  })

  it('matches umoci unpack, with one inode for each hard-linked file', async () => {
    expect(await describeTree(mount.dir)).toEqual(await describeTree(box.path('bundle/rootfs')))
    expect(await box.sh('stat -c "%i %h" mnt/srv/a mnt/srv/b | uniq')).toMatch(/^\d+ 2$/)
  })

  it('has one CID from all four sources, and from the bare paths of the archives', async () => {
    await Promise.all([copyTo('oci-archive:oci.tar'), copyTo('docker-archive:docker.tar:busybox:v1')])
    const archives = [`oci-archive:${box.path('oci.tar')}`, `docker-archive:${box.path('docker.tar')}`]
    const sources = [...archives, box.path('oci.tar'), box.path('docker.tar'), `docker://${registry.host}/busybox:v1`]
    for (const source of sources) expect(await cidOf(source), source).toBe(imported.cid)
    await expect(cidOf(`docker://${registry.host}/busybox:v9`)).rejects.toThrow('its tags are v1')
  })

  it('comes over TLS from a registry whose certificate is trusted, and from no other', async () => {
    await box.sh(`openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout tls.key \
      -out tls.crt -addext subjectAltName=IP:127.0.0.1`)
    const secure = await startRegistry(box.dir, {
      http: { tls: { certificate: box.path('tls.crt'), key: box.path('tls.key') } },
    })
    onTestFinished(() => secure.stop())
    const source = `docker://${secure.host}/busybox:v1`
    await expect(cidOf(source)).rejects.toThrow(/self.signed certificate.*NODE_EXTRA_CA_CERTS/)
    expect(await box.sh(`NODE_EXTRA_CA_CERTS=tls.crt cidfs image import ${source}`)).toBe(imported.cid)
  })

  it('has that CID when an unprivileged user imports it, modes 4111 and 0000 included', async () => {
    cpSync(box.path('layout'), box.path('theirs/layout'), { recursive: true })
    const command = `"${process.execPath}" "${MAIN}" image import oci:theirs/layout:v1 --repo theirs/repo --offline`
    expect(await box.sh(`chown -R 1234 theirs; setpriv ${UNPRIVILEGED.join(' ')} ${command}`)).toBe(imported.cid)
    expect(['bin/suid-id', 'srv/closed'].map((path) => statSync(box.path('mnt', path)).mode & 0o7777)).toEqual([
      0o4111, 0,
    ])
  })

  it('runs under runc, directly and below an overlay, with setuid and /dev/null', async () => {
    expect(await runInContainer(box.dir, mount.dir, PRIVILEGE_PROBE)).toBe('euid 0, null works')
    await box.sh('mkdir upper work merged; mount -t overlay overlay -o lowerdir=mnt,upperdir=upper,workdir=work merged')
    const script = `echo kept >/tmp/note; ${PRIVILEGE_PROBE}`
    expect(await runInContainer(box.dir, box.path('merged'), script)).toBe('euid 0, null works')
    expect(await box.sh('umount merged; cat upper/tmp/note')).toBe('kept')
  })

  it('has neither without --allow-suid and --allow-dev', async () => {
    const plain = await box.mount('--root', imported.cid, '--allow-other', '--attribs', 'maximal', { at: 'plain' })
    expect(await runInContainer(box.dir, plain.dir, PRIVILEGE_PROBE)).toBe('euid 1000, null fails')
  })

  it('shares its files with an image that has one more, and no layer in common', async () => {
    const before = shared.session.repo.space.used()
    await cidOf(`oci:${box.path('layout')}:v2`)
    const added = shared.session.repo.space.used() - before
    expect(before).toBeGreaterThan(2_000_000)
    expect(added).toBeGreaterThan(300_000)
    expect(added).toBeLessThan(320_000)
  })
})
