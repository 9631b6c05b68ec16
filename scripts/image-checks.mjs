// What the image tests and the Debian image check have in common. All of it needs root.
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { createInterface } from 'node:readline'
import { promisify } from 'node:util'

const LIMITS = { timeout: 100_000, killSignal: 'SIGKILL', maxBuffer: 2 ** 28 }
const run = (program, args, options) => promisify(execFile)(program, args, { ...LIMITS, ...options })

// A directory's link count depends on the filesystem.
const DESCRIBE = String.raw`
find . -type d -printf '%p %y %m %U:%G %T@\n' -o -printf '%p %y %m %U:%G %T@ links=%n size=%s %l\n' | sort
find . \( -type b -o -type c \) -exec stat -c '%n device %t,%T' {} + | sort
find . -type f -exec sha256sum {} + | sort -k2
find . -print0 | sort -z | xargs -0 getfattr --no-dereference --dump --match=- --encoding=hex`

/** One line for each fact: content, type, mode, owner, mtime, link count, device numbers and extended attributes. */
export async function describeTree(directory) {
  const options = { cwd: directory, encoding: 'latin1', env: { ...process.env, LC_ALL: 'C' } }
  return (await run('bash', ['-euo', 'pipefail', '-c', DESCRIBE], options)).stdout.split('\n').filter(Boolean)
}

/** Debian's docker-registry, on a free port of the loopback address. `extra` is added to its config. */
export async function startRegistry(scratch, extra = {}) {
  const directory = mkdtempSync(join(scratch, 'registry-'))
  const storage = { filesystem: { rootdirectory: join(scratch, 'registry-storage') } }
  const config = { version: '0.1', storage, ...extra, http: { addr: '127.0.0.1:0', ...extra.http } }
  writeFileSync(join(directory, 'config.yml'), JSON.stringify(config))
  const server = spawn('docker-registry', ['serve', join(directory, 'config.yml')], {
    stdio: ['ignore', 'ignore', 'pipe'],
  })
  const exited = once(server, 'close')
  let log = ''
  const host = await new Promise((resolve, reject) => {
    createInterface(server.stderr).on('line', (line) => {
      log = line
      const address = /listening on (127\.0\.0\.1:\d+)/.exec(line)?.[1]
      if (address) resolve(address)
    })
    exited.then(() => reject(new Error(`docker-registry ended: ${log}`)), reject)
  })
  return { host, stop: () => server.kill() && exited }
}

/**
 * Runs a shell script under runc as uid 1000, and returns what it printed. The container's /dev is the root
 * filesystem's own, where runc would usually make a new one.
 */
export async function runInContainer(scratch, rootfs, script) {
  const bundle = mkdtempSync(join(scratch, 'cidfs-bundle-'))
  const config = {
    ociVersion: '1.0.2',
    root: { path: rootfs },
    process: {
      args: ['/bin/sh', '-c', script],
      cwd: '/',
      env: ['PATH=/usr/local/bin:/usr/bin:/bin'],
      user: { uid: 1000, gid: 1000 },
    },
    mounts: [
      { destination: '/proc', type: 'proc', source: 'proc' },
      { destination: '/dev', type: 'bind', source: join(rootfs, 'dev'), options: ['bind'] },
    ],
    linux: { namespaces: ['pid', 'mount', 'network', 'ipc', 'uts'].map((type) => ({ type })) },
  }
  writeFileSync(join(bundle, 'config.json'), JSON.stringify(config))
  const { stdout } = await run('runc', ['--root', join(bundle, 'state'), 'run', '--bundle', bundle, basename(bundle)])
  return stdout.trim()
}

/** Prints the effective uid that a setuid-root `id` gets, and whether /dev/null can be written. */
export const PRIVILEGE_PROBE =
  'echo "euid $(suid-id -u), null $( (echo x >/dev/null) 2>&- && echo works || echo fails)"'

// Its mounts and its run directory go with its mount namespace.
const PODMAN = `
mount -t tmpfs none /run; store=$1 image=$2; shift 2
podman() { command podman --root "$store" --cgroup-manager cgroupfs --events-backend none --runtime runc "$@"; }
podman pull --quiet --tls-verify=false "$image" >/dev/null
podman run --rm --network none --pull never --ulimit nofile=1024:1024 --ulimit nproc=1024:1024 "$image" "$@"`

/** The words of a command that has podman pull an image into the directory `store`, and run it. */
export const podmanPullAndRun = (store, image, ...command) => [
  'unshare',
  '--mount',
  'bash',
  '-ec',
  PODMAN,
  'podman',
  store,
  image,
  ...command,
]
