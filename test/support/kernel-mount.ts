// A real mount that the test's own process serves from memory, so that the test can watch the server and play an older
// kernel. Only child processes may touch it.
import { mkdirSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { onTestFinished, vi } from 'vitest'
import { mountWithKernel } from '../../src/fuse/kernel/mount.js'
import { InHeader, InitIn } from '../../src/fuse/kernel/protocol.js'
import { IpfsDirectory } from '../../src/vfs/ipfs-directory.js'
import { Vfs } from '../../src/vfs/vfs.js'
import { FixedDirectory } from '../../src/vfs/virtual.js'
import { memoryDag, openTree, V1 } from './memory.js'
import { sandbox } from './sandbox.js'

/** The minor version of each, and how many of the INIT flags it has, from its include/uapi/linux/fuse.h. */
export const OLDER_KERNELS = { 5.4: [31, 26], '5.10': [32, 28], 5.15: [34, 30] }

const played = vi.hoisted(() => ({ rewrite: undefined }))

vi.mock('../../src/fuse/kernel/init.js', async (original) => {
  const { agree } = await original()
  return {
    agree(request, ...rest) {
      played.rewrite?.(request)
      return agree(request, ...rest)
    },
  }
})

const asKernel =
  ([minor, flagCount]) =>
  (request) => {
    request.buffer.writeUInt32LE(minor, InHeader.bytes + InitIn.minor)
    request.buffer.writeUInt32LE(request.u32(InitIn.flags) % 2 ** flagCount, InHeader.bytes + InitIn.flags)
  }

/** Mounts one writable tree. With `mixed`, that is mfs/ beside an ipfs/ that lists `pins`. The rest is for the driver. */
export async function kernelMount({
  kernel,
  mixed,
  schema = 'maximal',
  dag = memoryDag(),
  cid,
  vfs: more,
  ...rest
} = {}) {
  const box = sandbox()
  const directory = box.path('mnt')
  mkdirSync(directory)
  const warnings = []
  const log = { warn: (message) => warnings.push(message), debug() {} }
  const user = { uid: process.getuid(), gid: process.getgid() }
  const lens = { schema, user }
  const tree = await openTree({ dag, cid, lens, ino: 1000 })
  const pins = []
  const ipfs = new IpfsDirectory({ dag, profile: V1, lens, log }, () => pins)
  const root = mixed ? new FixedDirectory({ ipfs, mfs: tree.root.hold() }, user) : tree.root.hold()
  const repo = { blocks: { sync: async () => {} }, paths: { dir: box.dir } }
  const vfs = new Vfs(root, { repo, schema, ...more })
  played.rewrite = kernel && asKernel(OLDER_KERNELS[kernel])
  const options = { readOnly: false, allowOther: false, allowSuid: false, allowDev: false, ...rest }
  const mounted = await mountWithKernel(vfs, { directory, source: 'test', log, ...options })
  onTestFinished(async () => {
    await box.run('fusermount3', ['-uz', directory])
    await mounted.close()
  })

  const sh = (script) => box.sh(`umask 022; cd mnt\n${script}`)
  const python = (code) => sh(`python3 - <<'PY'\nimport ctypes, errno, mmap, os, sys\n${code}\nPY\n`)

  /** The requests that `work` causes, by operation. */
  async function requestsOf(work) {
    const before = mounted.requests().byOperation
    await (typeof work === 'string' ? sh(work) : work())
    const counts = Object.entries(mounted.requests().byOperation)
    return Object.fromEntries(
      counts.map(([name, { count }]) => [name, count - (before[name]?.count ?? 0)]).filter(([, count]) => count > 0),
    )
  }

  /** Runs Python until it prints a line. It goes on after `input()` when `resume` is called, which gives the rest. */
  async function pausedPython(code) {
    const source = `import ctypes, errno, mmap, os, sys\nos.chdir('mnt')\n${code}`
    const child = box.spawn('python3', ['-uc', source], { stdio: ['pipe', 'pipe', 'inherit'] })
    const lines = createInterface(child.stdout)[Symbol.asyncIterator]()
    const { value: first } = await lines.next()
    const resume = async () => {
      child.stdin.write('\n')
      return (await lines.next()).value
    }
    return { first, resume, pid: child.pid }
  }

  /** What the server has of a file in the writable tree. */
  async function stored(...names) {
    const node = await tree.find(names)
    return Buffer.concat(await node.read(0, node.size).finally(() => node.release())).toString('latin1')
  }

  return { box, tree, vfs, mounted, pins, warnings, sh, python, pausedPython, requestsOf, stored }
}
