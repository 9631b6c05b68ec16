// The filesystems that are compared. Each lives in a directory of its own, on the same disk.
// `dir` is where to work; `save` makes its writes durable; `frozen` gives a read-only path of a file, if it has any.
// `only` names the works of `speed` that it takes part in, and `requests` counts what it has answered.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { KuboNode } from '../../test/interop/kubo-node.mjs'
import { cidfs, sh, startCidfs } from './shell.mjs'

const WRITEBACK_WORKS = ['untar', 'smallWrites']

const syncDisk = (home) => sh('sync -f "$1"', home)

function disk(home) {
  return { dir: home, start() {}, stop() {}, save: () => syncDisk(home), frozen: (name) => join(home, name) }
}

function bindfs(home) {
  const [dir, below] = [join(home, 'mnt'), join(home, 'files')]
  return {
    dir,
    // It writes large files in small pieces, which takes long and shows nothing.
    only: ['untar', 'list', 'readSmall', 'grep', 'find', 'git'],
    start: () => sh('mkdir -p "$1" "$2"; bindfs "$1" "$2"', below, dir),
    stop: () => sh('umount "$1"', dir),
    save: () => syncDisk(home),
  }
}

/** With the options that its manual gives for speed. Like cidfs, it checks all that it reads. */
function gocryptfs(home) {
  const start = `cd "$1"; mkdir -p mnt files; echo bench >password
    [ -e files/gocryptfs.conf ] || gocryptfs -q -init -passfile password -scryptn 10 -plaintextnames files
    gocryptfs -q -passfile password -kernel_cache -noprealloc -nosyslog files mnt >log 2>&1 || { cat log >&2; exit 1; }`
  const dir = join(home, 'mnt')
  return { dir, start: () => sh(start, home), stop: () => sh('umount "$1"', dir), save: () => syncDisk(home) }
}

/** The floor under cidfs: the same requests, answered at once. */
const empty = (flags, only) => (home) => {
  let exited
  return {
    dir: home,
    only,
    storesNothing: true,
    remembers: flags.includes('--remember'),
    async start() {
      const script = join(import.meta.dirname, 'empty-filesystem.mjs')
      const server = spawn(process.execPath, [script, home, ...flags], { stdio: ['ignore', 'pipe', 'inherit'] })
      exited = once(server, 'exit')
      const [line] = await Promise.race([once(server.stdout, 'data'), exited])
      if (!Buffer.isBuffer(line)) throw new Error('the empty filesystem did not mount')
    },
    stop: () => sh('umount "$1"', home).then(() => exited),
    async save() {},
  }
}

function cidfsAt(home, flags, commands = { cidfs, startCidfs }) {
  const [repo, mnt] = [join(home, 'repo'), join(home, 'mnt')]
  const dir = flags.includes('--root') ? mnt : join(mnt, 'mfs')
  let server
  return {
    dir,
    repo,
    async start() {
      server = await commands.startCidfs(repo, 'mount', mnt, ...flags)
    },
    stop: () => server.stop(),
    save: () => sh('sync "$1"; sync -f "$2"', dir, home),
    frozen: async (name) =>
      join(mnt, 'ipfs', JSON.parse(await commands.cidfs(repo, 'stat', `/mfs/${name}`, '--json')).cid),
  }
}

function counting(system) {
  const requests = async () => JSON.parse(await cidfs(system.repo, 'stats', '--json')).mounts[0].requests.count
  return { ...system, requests }
}

function kubo(home) {
  const [IPFS, IPNS, MFS] = ['ipfs', 'ipns', 'mfs'].map((name) => join(home, name))
  let node
  return {
    dir: MFS,
    only: ['untar', 'list', 'readSmall', 'write', 'readRandom', 'readCold'],
    /** Kubo does not check what it reads unless it is told to. */
    canVerify: true,
    async start({ verify = false } = {}) {
      if (node === undefined) {
        for (const path of [IPFS, IPNS, MFS]) mkdirSync(path)
        const configure = (config) =>
          Object.assign(config.Mounts, { IPFS, IPNS, MFS, StoreMode: true, StoreMtime: true })
        node = await KuboNode.create(join(home, 'repo'), { profiles: ['unixfs-v1-2025'], configure })
      }
      await node.ipfs('config', '--json', 'Datastore.HashOnRead', String(verify))
      await node.start('--mount')
    },
    async stop() {
      await node.stop()
      // It sometimes exits with a mount left behind.
      await sh('for dir; do umount -l "$dir" 2>/dev/null || true; done', IPFS, IPNS, MFS)
    },
    async save() {
      await (await fetch(`${node.rpcUrl}/api/v0/files/flush`, { method: 'POST' })).text()
      await syncDisk(home)
    },
  }
}

/** Each makes a system from an empty directory, and the commands of `--baseline`. */
export const SYSTEMS = {
  cidfs: (home) => counting(cidfsAt(home, [])),
  writeback: (home) => ({ ...counting(cidfsAt(home, ['--writeback', '--root', '/mfs'])), only: WRITEBACK_WORKS }),
  baseline: (home, commands) => cidfsAt(home, [], commands),
  'fuse-native': (home) => cidfsAt(home, ['--driver', 'fuse-native']),
  kubo,
  gocryptfs,
  bindfs,
  empty: empty([], ['untar', 'smallWrites', 'write', 'readRandom', 'readCold']),
  memory: empty(['--remember'], ['untar', 'grep', 'find', 'git']),
  'empty-writeback': empty(['--writeback'], WRITEBACK_WORKS),
  disk,
}

/** The others are asked for by name. */
export const DEFAULT_SYSTEMS = [
  'cidfs',
  'writeback',
  'gocryptfs',
  'bindfs',
  'empty',
  'memory',
  'empty-writeback',
  'disk',
]
