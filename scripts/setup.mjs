// Brings a fresh clone to a built state. --for-tests, --for-bench and --for-ci also get the tools that those run.
import { spawnSync } from 'node:child_process'
import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { install, installPostgres, unpack } from './system-packages.mjs'

/** Debian packages, by a command, library or file that each provides. Without libfuse 2, npm leaves fuse-native out. */
const TO_MOUNT = { fusermount3: 'fuse3', 'libfuse.so.2': 'libfuse2' }
/** None of these brings a service. */
const TO_TEST = {
  getfattr: 'attr',
  setfacl: 'acl',
  setcap: 'libcap2-bin',
  setpriv: 'util-linux',
  sqlite3: 'sqlite3',
  git: 'git',
  make: 'make',
  cc: 'gcc',
  '/usr/include/stdio.h': 'libc6-dev',
  python3: 'python3',
  zstd: 'zstd',
  xz: 'xz-utils',
  bzip2: 'bzip2',
  openssl: 'openssl',
  zsh: 'zsh',
  umoci: 'umoci',
  runc: 'runc',
  newuidmap: 'uidmap',
  busybox: 'busybox-static',
  ip: 'iproute2',
  script: 'bsdutils',
  tinyproxy: 'tinyproxy-bin',
}
/** Each of these does, or needs a package that does. */
const TO_UNPACK = { rsync: 'rsync', fio: 'fio', skopeo: 'skopeo', 'docker-registry': 'docker-registry' }
/** These bring services and must be installed to run, or only long suites need them. Elsewhere their tests are skipped. */
const FOR_CI = { 'systemd-analyze': 'systemd', podman: 'podman', iptables: 'iptables' }
const TO_BENCH = {
  bindfs: 'bindfs',
  gocryptfs: 'gocryptfs',
  openssl: 'openssl',
  umoci: 'umoci',
  mmdebstrap: 'mmdebstrap',
  podman: 'podman',
  runc: 'runc',
}

const run = (program, args) => spawnSync(program, args, { stdio: ['ignore', 2, 2] }).status === 0
const modified = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0
const given = (flag, packages) => (process.argv.includes(flag) ? packages : {})

function must(step, ok) {
  if (ok) return
  console.error(`${step} failed`)
  process.exit(1)
}

process.chdir(fileURLToPath(new URL('..', import.meta.url)))
install({
  ...TO_MOUNT,
  ...given('--for-tests', TO_TEST),
  ...given('--for-bench', TO_BENCH),
  ...given('--for-ci', FOR_CI),
})
unpack(given('--for-tests', TO_UNPACK))
if (process.argv.includes('--for-ci') || process.argv.includes('--for-bench')) installPostgres()

if (spawnSync('npm', ['ls', '--include=dev', '--depth=0'], { stdio: 'ignore' }).status !== 0) {
  must('npm ci', run('npm', ['ci', '--include=dev', '--no-audit', '--no-fund']))
}
const sources = ['src', 'tsconfig.json', 'package-lock.json', 'scripts/bundle.mjs', 'scripts/chunk-loader.mjs']
const files = [...sources, ...readdirSync('src', { recursive: true }).map((name) => join('src', name))]
// The last file that a build writes.
if (Math.max(...files.map(modified)) >= modified('dist/chunks/LICENSES.md')) {
  must('The build', run(process.execPath, ['scripts/build.mjs']))
}
