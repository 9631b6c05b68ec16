// The filesystems that are compared. Each lives in a directory of its own, on the same disk.
// `dir` is where to work; `save` makes its writes durable; `frozen` gives a read-only path of a file, if it has any.
import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { KuboNode } from '../../test/interop/kubo-node.mjs'
import { cidfs, sh, startCidfs } from './shell.mjs'

const syncDisk = (home) => sh('sync -f "$1"', home)

function disk(home) {
  return { dir: home, start() {}, stop() {}, save: () => syncDisk(home), frozen: (name) => join(home, name) }
}

function bindfs(home) {
  const [dir, below] = [join(home, 'mnt'), join(home, 'files')]
  return {
    dir,
    start: () => sh('mkdir -p "$1" "$2"; bindfs "$1" "$2"', below, dir),
    stop: () => sh('umount "$1"', dir),
    save: () => syncDisk(home),
  }
}

const cidfsWith =
  (flags, commands = { cidfs, startCidfs }) =>
  (home) => {
    const [repo, mnt] = [join(home, 'repo'), join(home, 'mnt')]
    let server
    return {
      dir: join(mnt, 'mfs'),
      repo,
      async start() {
        server = await commands.startCidfs(repo, 'mount', mnt, ...flags)
      },
      stop: () => server.stop(),
      save: () => sh('sync "$1"/mfs; sync -f "$2"', mnt, home),
      frozen: async (name) =>
        join(mnt, 'ipfs', JSON.parse(await commands.cidfs(repo, 'stat', `/mfs/${name}`, '--json')).cid),
    }
  }

function kubo(home) {
  const [IPFS, IPNS, MFS] = ['ipfs', 'ipns', 'mfs'].map((name) => join(home, name))
  let node
  return {
    dir: MFS,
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
    stop: () => node.stop(),
    async save() {
      await (await fetch(`${node.rpcUrl}/api/v0/files/flush`, { method: 'POST' })).text()
      await syncDisk(home)
    },
  }
}

/** Each makes a system from an empty directory, and the commands of `--baseline`. */
export const SYSTEMS = {
  cidfs: cidfsWith([]),
  baseline: (home, commands) => cidfsWith([], commands)(home),
  'fuse-native': cidfsWith(['--driver', 'fuse-native']),
  kubo,
  bindfs,
  disk,
}

/** The others are asked for by name. */
export const DEFAULT_SYSTEMS = ['cidfs', 'bindfs', 'disk']
