// Imports a real Debian image and checks it against umoci, from all four sources and under runc. Then runs it
// by its CID in a second repo, installs a package, and pushes the result for podman and umoci.
// Run it as root after a build. It leaves the image in .cache/debian-image, and a second one beside it.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { startCidfs } from './bench/shell.mjs'
import { buildDebianImage, configureDebianImage, DEBIAN_LAYOUT, GREETING } from './debian-image.mjs'
import { describeTree, PRIVILEGE_PROBE, podmanPullAndRun, runInContainer, startRegistry } from './image-checks.mjs'

const MAIN = fileURLToPath(new URL('../dist/cli/main.js', import.meta.url))
/** It needs no package that minbase lacks. */
const EXTRA_PACKAGE = 'make'
/** What the second image may store besides that package: dpkg's lists, and the nodes whose times differ. */
const ALLOWANCE_BYTES = 2 * 2 ** 20

const first = `${buildDebianImage()}:latest`
const second = `${buildDebianImage(`${DEBIAN_LAYOUT}-${EXTRA_PACKAGE}`, EXTRA_PACKAGE)}:latest`

const scratch = mkdtempSync(join(tmpdir(), 'cidfs-image-'))
const at = (...names) => join(scratch, ...names)
const run = (program, ...args) =>
  execFileSync(program, args, { cwd: scratch, encoding: 'utf8', stdio: ['ignore', 'pipe', 2], timeout: 300_000 }).trim()
const cidfs = (...args) => run(process.execPath, MAIN, '--repo', at('repo'), '--offline', '--quiet', ...args)
const stored = (repo = 'repo') =>
  readdirSync(at(repo, 'packs')).reduce((sum, pack) => sum + statSync(at(repo, 'packs', pack)).size, 0)
const mib = (bytes) => `${(bytes / 2 ** 20).toFixed(2)} MiB`

async function withMount(cid, flags, use) {
  cidfs('mount', at('mnt'), '--daemon', '--root', `/ipfs/${cid}`, '--allow-other', ...flags)
  try {
    return await use(at('mnt'))
  } finally {
    cidfs('unmount', at('mnt'))
  }
}

async function checkAgainstUmoci(mount) {
  run('umoci', 'unpack', '--image', first, 'bundle')
  const expected = await describeTree(at('bundle/rootfs'))
  assert.deepEqual(await describeTree(mount), expected)
  console.log(`ok: the mount matches umoci unpack in all ${expected.length} lines of its description`)
}

async function checkSources(cid) {
  const registry = await startRegistry(scratch)
  try {
    for (const source of ['oci-archive:oci.tar', 'docker-archive:docker.tar', `docker://${registry.host}/debian:12`]) {
      run('skopeo', 'copy', '--quiet', '--insecure-policy', '--dest-tls-verify=false', `oci:${first}`, source)
      assert.equal(cidfs('image', 'import', source), cid, source)
    }
  } finally {
    await registry.stop()
  }
  console.log(`ok: all four sources give ${cid}`)
}

async function checkContainers(mount) {
  assert.equal(await runInContainer(scratch, mount, PRIVILEGE_PROBE), 'euid 0, null works')
  for (const name of ['upper', 'work', 'merged']) mkdirSync(at(name))
  run('mount', '-t', 'overlay', 'overlay', '-o', `lowerdir=${mount},upperdir=upper,workdir=work`, 'merged')
  try {
    const script = `echo kept >/tmp/note; cat /tmp/note; ${PRIVILEGE_PROBE}`
    assert.equal(await runInContainer(scratch, at('merged'), script), 'kept\neuid 0, null works')
  } finally {
    run('umount', 'merged')
  }
  console.log('ok: setuid and /dev/null work under runc, directly and under an overlay')
}

function checkSharing() {
  const before = stored()
  cidfs('get', `${cidfs('image', 'import', `oci:${second}`)}/var/lib/dpkg/status`, 'dpkg/')
  const added = stored() - before
  const size =
    1024 * Number(/^Installed-Size: (\d+)/m.exec(run('dpkg-query', '--admindir=dpkg', '-s', EXTRA_PACKAGE))[1])
  console.log(`The first image stored ${mib(before)}. With ${EXTRA_PACKAGE} (${mib(size)}), ${mib(added)} more.`)
  assert.ok(added > 0 && added < size + ALLOWANCE_BYTES)
  console.log('ok: the second image shares its files with the first')
}

async function checkRunByCid() {
  const { image } = JSON.parse(
    cidfs('image', 'import', `oci:${configureDebianImage(DEBIAN_LAYOUT, at('layout'))}`, '--name', 'debian', '--json'),
  )
  // The test profile keeps a peer on loopback, and leaves it no remote.
  for (const repo of ['repo', 'peer'])
    run(process.execPath, MAIN, 'config', 'profile', 'apply', 'test', '--repo', at(repo))
  cidfs('share', 'add', image)
  const server = await startCidfs(at('repo'), 'serve', '--listen', '127.0.0.1:0', '--offline=false')
  try {
    for (const [kind, address] of Object.entries({ gateway: server.url, peer: cidfs('peer', 'id') })) {
      assert.equal(
        run(process.execPath, MAIN, 'image', 'run', `/ipfs/${image}`, '--repo', at(kind), `--${kind}`, address),
        GREETING,
      )
      console.log(`ok: it runs by its CID through a ${kind}, in a second repo that stores ${mib(stored(kind))}`)
    }
  } finally {
    await server.stop()
  }
}

function buildPackage() {
  const files = {
    'DEBIAN/control': 'Package: greet\nVersion: 1\nArchitecture: all\nMaintainer: cidfs\nDescription: A check\n',
    'DEBIAN/postinst': '#!/bin/sh\nuseradd --system greeter && rm -r /usr/share/common-licenses\n',
    'usr/bin/greet': '#!/bin/sh\necho "installed for $(id -un greeter)"\n',
  }
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(at('package', path, '..'), { recursive: true })
    writeFileSync(at('package', path), text, { mode: 0o755 })
  }
  run('dpkg-deb', '--build', 'package', 'greet.deb')
}

async function checkCommitAndPush() {
  buildPackage()
  const before = stored()
  cidfs(
    'image',
    'run',
    'debian',
    '--user',
    'root',
    '--volume',
    'greet.deb:/greet.deb:ro',
    '--commit',
    'greet',
    '--',
    'dpkg',
    '-i',
    '/greet.deb',
  )
  console.log(`Committing a package stored ${mib(stored() - before)}.`)
  assert.ok(stored() - before < ALLOWANCE_BYTES)
  const { rootfs } = JSON.parse(cidfs('image', 'ls', '--json')).images.find(({ name }) => name === 'greet')
  const registry = await startRegistry(scratch)
  try {
    const pushed = `${registry.host}/greet:1`
    cidfs('image', 'export', 'debian', `docker://${registry.host}/greet:0`)
    const { digest, layers, uploaded } = JSON.parse(cidfs('image', 'export', 'greet', `docker://${pushed}`, '--json'))
    assert.deepEqual({ layers, uploaded }, { layers: 2, uploaded: 2 })
    assert.equal(cidfs('image', 'export', 'greet', 'oci:exported'), digest)
    assert.equal(run(...podmanPullAndRun(at('podman'), pushed, 'greet')), 'installed for greeter')
    assert.equal(cidfs('image', 'import', pushed), rootfs)
    run(
      'skopeo',
      'copy',
      '--quiet',
      '--insecure-policy',
      '--src-tls-verify=false',
      `docker://${pushed}`,
      'oci:pulled:1',
    )
  } finally {
    await registry.stop()
  }
  run('umoci', 'unpack', '--image', 'pulled:1', 'pushed')
  assert.deepEqual(
    await withMount(rootfs, ['--attribs', 'maximal'], describeTree),
    await describeTree(at('pushed/rootfs')),
  )
  console.log('ok: podman runs the pushed commit, umoci unpacks it as it mounts, and it imports to the same CID')
}

try {
  const cid = cidfs('image', 'import', `oci:${first}`)
  await checkSources(cid)
  await withMount(cid, ['--allow-suid', '--allow-dev'], async (mount) => {
    await checkAgainstUmoci(mount)
    await checkContainers(mount)
  })
  const plain = await withMount(cid, ['--attribs', 'maximal'], (mount) =>
    runInContainer(scratch, mount, PRIVILEGE_PROBE),
  )
  assert.equal(plain, 'euid 1000, null fails')
  console.log('ok: neither works without --allow-suid and --allow-dev')
  checkSharing()
  await checkRunByCid()
  await checkCommitAndPush()
} finally {
  rmSync(scratch, { recursive: true, force: true })
}
