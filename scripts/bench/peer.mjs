// Reading through the built-in peer, on loopback, from a Kubo and from another cidfs.
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { stat } from 'node:fs/promises'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { KuboNode, kuboBinary } from '../../test/interop/kubo-node.mjs'
import { MiB, RANDOM_BYTES, writeTar } from './data.mjs'
import { peerInstallBytes } from './peer-size.mjs'
import { atMost, figure, targets } from './report.mjs'
import { check, cidfs, seconds, sh, startCidfs } from './shell.mjs'

const ROUND_TRIP_SECONDS = 0.05
const TICKS_A_SECOND = 100
const SAMPLE_MS = 20

/** Passes TCP on to a peer, half a round trip late each way. */
async function delayed(address) {
  const sockets = []
  const late = (work) => setTimeout(work, ROUND_TRIP_SECONDS * 500)
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ host: '127.0.0.1', port: Number(address.split('/')[4]), noDelay: true })
    sockets.push(near, far)
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      from.on('data', (chunk) => late(() => to.write(chunk))).on('error', () => {})
      from.on('close', () => late(() => to.destroy()))
    }
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const stop = () => {
    server.close()
    for (const socket of sockets) socket.destroy()
  }
  return { address: address.replace(/\/tcp\/\d+/, `/tcp/${server.address().port}`), stop }
}

const proc = (pid, file) => readFileSync(`/proc/${pid}/${file}`, 'utf8')
/** Its own memory. Node's code is in memory for the mount anyway. */
const memoryOf = (pid) => Number(/RssAnon:\s*(\d+)/.exec(proc(pid, 'status'))[1]) * 1024
const cpuSecondsOf = (pid) => {
  const [user, system] = proc(pid, 'stat').split(') ')[1].split(' ').slice(11, 13)
  return (Number(user) + Number(system)) / TICKS_A_SECOND
}

/** Runs `use` on a new mount whose peer is connected to `address`. */
async function withMount(scratch, address, use) {
  const [repo, mnt] = [join(scratch, 'repo'), join(scratch, 'mnt')]
  await cidfs(repo, 'config', 'profile', 'apply', 'test')
  const mount = await startCidfs(repo, 'mount', mnt, '--peer', address)
  try {
    await cidfs(repo, 'peer', 'id')
    while ((await cidfs(repo, 'peer', 'ls')) === '');
    const children = proc(mount.pid, `task/${mount.pid}/children`).trim().split(' ')
    await use(
      mnt,
      children.find((pid) => proc(pid, 'cmdline').startsWith('cidfs-peer')),
    )
  } finally {
    await mount.stop()
    await sh('rm -r "$1"; sync', repo)
  }
}

/** Times `work`, and meanwhile finds the peer's peak memory, and the slowest `stat` that the kernel cannot answer. */
async function watched(mnt, pid, work) {
  const worst = { stat: 0, memory: 0 }
  let isDone = false
  const watch = async () => {
    for (let n = 0; !isDone; n++, await sleep(SAMPLE_MS)) {
      worst.stat = Math.max(worst.stat, await seconds(() => stat(join(mnt, `mfs/${n}`)).catch(() => {})))
      worst.memory = Math.max(worst.memory, memoryOf(pid))
    }
  }
  const timed = seconds(work).finally(() => {
    isDone = true
  })
  const [time] = await Promise.all([timed, watch()])
  return { time, ...worst }
}

async function kuboToKubo(scratch, origin, cid) {
  const reader = await (await KuboNode.create(join(scratch, 'reader'))).start()
  try {
    await reader.connect(origin)
    return await seconds(() => sh('IPFS_PATH="$1" "$2" cat "$3" >/dev/null', reader.dir, kuboBinary(), cid))
  } finally {
    await reader.stop()
    await sh('rm -r "$1"; sync', reader.dir)
  }
}

export async function run({ scratch, rounds, systems, tiny, record }) {
  const [home, big, tar, car] = ['origin', 'big', 'tar', 'car'].map((name) => join(scratch, name))
  record('install', 'peer', peerInstallBytes())
  await sh(`${RANDOM_BYTES} >"$2"`, (tiny ? 4 : 256) * MiB, big)
  await writeTar(tar, { count: 1000, perDirectory: 1000 })
  await cidfs(home, 'config', 'profile', 'apply', 'test')
  // Otherwise it would still be announcing a thousand files to a reader that is meant to be idle.
  await cidfs(home, 'config', 'set', 'Provide.Strategy', 'roots')
  const [file, tree] = [await cidfs(home, 'add', big), await cidfs(home, 'tar', 'import', tar)]
  await cidfs(home, 'share', 'add', file, tree)
  // The test profile leaves it no remote.
  const server = await startCidfs(home, 'serve', '--offline=false')
  let kubo
  try {
    const origins = { cidfs: await cidfs(home, 'peer', 'id') }
    if (systems.includes('kubo')) {
      kubo = await KuboNode.create(join(scratch, 'kubo'))
      for (const cid of [file, tree]) {
        await cidfs(home, 'car', 'export', cid, '--output', car)
        await kubo.ipfs('dag', 'import', car)
        await sh('rm "$1"; sync', car)
      }
      await kubo.start()
      origins.kubo = JSON.parse(await kubo.ipfs('id')).Addresses[0]
    }
    for (let round = 0; round < rounds; round++) {
      if (kubo) record('read', 'kubo to kubo', await kuboToKubo(scratch, kubo, file))
      for (const [name, address] of Object.entries(origins)) {
        await withMount(scratch, address, async (mnt, pid) => {
          const path = join(mnt, 'ipfs', file)
          const read = await watched(mnt, pid, () => sh('dd if="$1" of=/dev/null bs=1M status=none', path))
          for (const [work, value] of Object.entries(read)) record(work === 'time' ? 'read' : work, name, value)
          await sh('cmp "$1" "$2"', path, big)
          if (round > 0 || name !== 'cidfs') return
          await sleep(tiny ? 0 : 10_000)
          const [before, idleSeconds] = [cpuSecondsOf(pid), tiny ? 1 : 15]
          await sleep(idleSeconds * 1000)
          record('idle', 'peer', (cpuSecondsOf(pid) - before) / idleSeconds)
        })
        const proxy = await delayed(address)
        await withMount(scratch, proxy.address, async (mnt) => {
          const list = async () =>
            check(
              (await sh('ls -l "$1"', join(mnt, 'ipfs', tree, 'tree/d0'))).match(/^-/gm).length === 1000,
              'the listing',
            )
          record('list', name, await seconds(list))
        }).finally(proxy.stop)
      }
    }
  } finally {
    await Promise.all([server.stop(), kubo?.stop()])
  }
}

export const report = (of) => {
  const worst = (work) => Math.max(of(work, 'cidfs'), of(work, 'kubo') || 0)
  return targets('The peer', [
    ...Object.entries({ kubo: 'Kubo', cidfs: 'cidfs' }).flatMap(([name, origin]) => [
      atMost(`Read 256 MiB from ${origin}: time ÷ Kubo to Kubo`, of('read', name) / of('read', 'kubo to kubo'), 2),
      figure(`Read 256 MiB from ${origin}: seconds`, of('read', name)),
      atMost(
        `${origin} delayed by 50 ms, \`ls -l\` of 1,000 entries: round trips`,
        of('list', name) / ROUND_TRIP_SECONDS,
        30,
      ),
    ]),
    atMost('Slowest `stat` during the read, ms', worst('stat') * 1000, 50),
    atMost(
      "Peak memory of the peer's process during the read, MB not shared with the mount",
      worst('memory') / 1e6,
      120,
    ),
    atMost('Percent of a core while idle', of('idle', 'peer') * 100, 1),
    atMost('MB added to the install', of('install', 'peer') / 1e6, 40),
  ])
}
