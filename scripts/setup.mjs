// Brings a fresh clone to a built state. With --for-tests it also installs the tools that the tests run.
import { spawnSync } from 'node:child_process'
import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

/** Debian packages, by a command or a library that each provides. Without libfuse 2, npm leaves fuse-native out. */
const TO_MOUNT = { fusermount3: 'fuse3', 'libfuse.so.2': 'libfuse2' }
const TO_TEST = {
  getfattr: 'attr',
  setfacl: 'acl',
  setcap: 'libcap2-bin',
  setpriv: 'util-linux',
  rsync: 'rsync',
  sqlite3: 'sqlite3',
  fio: 'fio',
  git: 'git',
  make: 'make',
  cc: 'gcc',
  python3: 'python3',
  zstd: 'zstd',
  openssl: 'openssl',
  zsh: 'zsh',
  'systemd-analyze': 'systemd',
  umoci: 'umoci',
  skopeo: 'skopeo',
  runc: 'runc',
  busybox: 'busybox-static',
  'docker-registry': 'docker-registry',
}
const TO_BENCH = { bindfs: 'bindfs', openssl: 'openssl', umoci: 'umoci', mmdebstrap: 'mmdebstrap' }

const run = (program, args, env) =>
  spawnSync(program, args, { stdio: ['ignore', 2, 2], env: { ...process.env, ...env } }).status === 0
const succeeds = (program, ...args) => spawnSync(program, args, { stdio: 'ignore' }).status === 0
const FIND = 'PATH=$PATH:/usr/sbin:/sbin; command -v "$0" || ldconfig -p | grep -qF "\t$0 "'
const has = (name) => succeeds('sh', '-c', FIND, name)
const modified = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0

function installSystemPackages(wanted) {
  const missing = [...new Set(Object.keys(wanted).flatMap((command) => (has(command) ? [] : [wanted[command]])))]
  if (missing.length === 0 || process.platform !== 'linux') return
  const asRoot = process.getuid() === 0 ? [] : succeeds('sudo', '-n', 'true') ? ['sudo', '-n'] : undefined
  const apt = (...args) => {
    const [program, ...rest] = [...asRoot, 'env', 'DEBIAN_FRONTEND=noninteractive', 'apt-get', '-qq', ...args]
    return run(program, rest)
  }
  if (asRoot && has('apt-get')) {
    console.error(`Installing ${missing.join(', ')}`)
    apt('update')
    if (apt('install', '-y', '--no-install-recommends', ...missing)) return
  }
  console.error(`These system packages are missing, so what needs them will not run: ${missing.join(' ')}`)
}

function must(step, ok) {
  if (ok) return
  console.error(`${step} failed`)
  process.exit(1)
}

process.chdir(fileURLToPath(new URL('..', import.meta.url)))
const forTests = process.argv.includes('--for-tests') ? TO_TEST : {}
const forBench = process.argv.includes('--for-bench') ? TO_BENCH : {}
installSystemPackages({ ...TO_MOUNT, ...forTests, ...forBench })

if (!succeeds('npm', 'ls', '--include=dev', '--depth=0')) {
  must('npm ci', run('npm', ['ci', '--include=dev', '--no-audit', '--no-fund']))
}
const sources = ['src', 'tsconfig.json', ...readdirSync('src', { recursive: true }).map((name) => join('src', name))]
if (Math.max(...sources.map(modified)) >= modified('dist/cli/main.js')) {
  must('The build', run(process.execPath, ['scripts/build.mjs']))
}
