// Boots Debian's kernel under QEMU, with no network, and with this machine's files as its read-only root.
import { execFileSync, spawn } from 'node:child_process'
import { copyFileSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { createInterface } from 'node:readline'
import { install, unpackInto } from '../system-packages.mjs'

const MODULES = ['virtio_pci', '9pnet_virtio', '9p', 'fuse', 'autofs4']
const PATIENCE_MS = 60 * 60_000

/** On Debian 12 this is Linux 6.1. */
function kernelPackage() {
  const needs = execFileSync('apt-cache', ['depends', 'linux-image-amd64'], { encoding: 'utf8' })
  return /Depends: (linux-image-\S+)/.exec(needs)?.slice(1) ?? []
}

/** The bytes of the modules, each after those that it needs. One that is built in has no file. */
function moduleFiles(root) {
  const paths = readdirSync(root, { recursive: true }).filter((path) => /\.ko(\.xz)?$/.test(path))
  const byName = new Map(paths.map((path) => [basename(path).split('.')[0].replaceAll('-', '_'), join(root, path)]))
  const ordered = new Map()
  const add = (name) => {
    const path = byName.get(name.replaceAll('-', '_'))
    if (path === undefined || ordered.has(path)) return
    const bytes = path.endsWith('.xz') ? execFileSync('xz', ['-dc', path], { maxBuffer: 2 ** 28 }) : readFileSync(path)
    for (const needed of /\0depends=([^\0]*)/.exec(bytes.toString('latin1'))?.[1].split(',') ?? []) add(needed)
    ordered.set(path, bytes)
  }
  for (const name of MODULES) add(name)
  return [...ordered.values()]
}

const INIT = `#!/busybox sh
/busybox mkdir /bin /host; /busybox --install -s /bin
for module in /*.ko; do insmod $module; done
mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host
mount -t proc none /host/proc; mount -t sysfs none /host/sys; mount -t devtmpfs none /host/dev
ln -s /proc/self/fd /host/dev/fd; ln -s fd/0 /host/dev/stdin; ln -s fd/1 /host/dev/stdout; ln -s fd/2 /host/dev/stderr
mount -t tmpfs -o mode=755 none /host/run; cp -a /job /host/run/job
exec switch_root /host /bin/bash -c 'bash /run/job/guest.sh; echo o >/proc/sysrq-trigger; sleep 60'
`

/** Runs `stage`/job/guest.sh in the machine, and yields the lines of its console. */
export function boot(stage) {
  install({ 'qemu-system-x86_64': 'qemu-system-x86', busybox: 'busybox-static' })
  const root = unpackInto('kernel', kernelPackage)
  if (root === undefined) throw new Error("cannot get Debian's kernel; this script needs Debian on x86-64")
  for (const [index, bytes] of moduleFiles(root).entries()) writeFileSync(join(stage, `${100 + index}.ko`), bytes)
  copyFileSync('/bin/busybox', join(stage, 'busybox'))
  writeFileSync(join(stage, 'init'), INIT, { mode: 0o755 })
  mkdirSync(join(stage, 'dev'))
  execFileSync('sh', ['-c', 'find . | busybox cpio -o -H newc >../initrd'], { cwd: stage, stdio: 'ignore' })

  const image = readdirSync(join(root, 'boot')).find((name) => name.startsWith('vmlinuz'))
  const args = [
    ...['-machine', `accel=${process.env.CIDFS_QEMU_ACCEL ?? 'tcg'}`, '-m', '2G', '-nic', 'none'],
    ...['-display', 'none', '-serial', 'stdio', '-monitor', 'none', '-no-reboot'],
    ...['-kernel', join(root, 'boot', image), '-initrd', join(stage, '../initrd')],
    // Caches of one size are otherwise merged, and FUSE's inodes could not be counted.
    ...['-append', 'console=ttyS0 quiet panic=-1 slab_nomerge'],
    ...['-virtfs', 'local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap'],
  ]
  const qemu = spawn('qemu-system-x86_64', args, { stdio: ['ignore', 'pipe', 'inherit'], timeout: PATIENCE_MS })
  return createInterface(qemu.stdout)
}
