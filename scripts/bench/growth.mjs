// What must not grow with the size of the data: time per file, the cost of an edit, memory, start-up and latency.
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { GiB, RANDOM_BYTES, writeTar } from './data.mjs'
import { atMost, targets } from './report.mjs'
import { check, cidfs, seconds, sh, startCidfs } from './shell.mjs'

const SAMPLE_MS = 100
const PROBE_MS = 10
const IDLE_SECONDS = 10
const TICKS_PER_SECOND = 100

const residentBytes = (pid) => 1024 * /VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]

function cpuSeconds(pid) {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11)
  return (Number(user) + Number(system)) / TICKS_PER_SECOND
}

/** The highest of the samples taken while `work` runs. */
async function peakDuring(work, sample, intervalMs) {
  let peak = 0
  const timer = setInterval(() => {
    peak = Math.max(peak, sample())
  }, intervalMs)
  await work().finally(() => clearInterval(timer))
  return peak
}

export const ROUNDS = 1

export async function run({ scratch, rounds, record }) {
  const [repo, mnt, tar] = ['repo', 'mnt', 'tar'].map((name) => join(scratch, name))
  const mfs = join(mnt, 'mfs')
  // Otherwise the mount would collect by itself at 9 GB, beside whatever is being measured.
  const config = join(scratch, 'config')
  writeFileSync(config, JSON.stringify({ Datastore: { StorageMax: '100GB' } }))
  const withMount = async (use) => {
    const mount = await startCidfs(repo, 'mount', mnt, '--config', config)
    await use(mount).finally(mount.stop)
  }
  const repoBytes = async () => JSON.parse(await cidfs(repo, 'status', '--json')).bytes
  const bytesAddedBy = async (script) => {
    await cidfs(repo, 'stat', '/mfs')
    const before = await repoBytes()
    await sh(script, mfs)
    await cidfs(repo, 'stat', '/mfs')
    return (await repoBytes()) - before
  }
  let probes = 0
  // The kernel answers for names that it knows, so each probe asks for a new one.
  const probe = () => {
    const start = performance.now()
    check(!existsSync(join(mfs, 'quiet', String(probes++))), 'a name that was never made')
    return (performance.now() - start) / 1000
  }
  const startUp = async (name) => {
    for (let round = 0; round < 5; round++) {
      record('ready', name, await seconds(() => cidfs(repo, 'mount', mnt, '--daemon')))
      await cidfs(repo, 'unmount')
    }
  }

  await startUp('empty')
  for (const [shape, perDirectory] of Object.entries({ tree: 100, directory: Infinity })) {
    for (const count of [10_000, 100_000]) {
      await writeTar(tar, { count, perDirectory, maxBytes: 1024 })
      for (let round = 0; round < rounds; round++) {
        await sh('rm -r "$1"; sync', repo)
        await withMount(async () => {
          record(shape, count, (await seconds(() => sh('tar -xf "$1" -C "$2"; sync "$2"', tar, mfs))) / count)
        })
      }
    }
  }
  await withMount(async ({ pid }) => {
    record('editBytes', 'directory', await bytesAddedBy('echo x >"$1"/tree/d0/new; sync "$1"'))
    await sh('mkdir "$1"/quiet', mfs)
    const write = () =>
      sh(`${RANDOM_BYTES} | dd of="$2"/huge bs=1M iflag=fullblock conv=fsync status=none`, 10 * GiB, mfs)
    const probedWrite = async () => record('latency', 'write', await peakDuring(write, probe, PROBE_MS))
    record('memory', 'write', await peakDuring(probedWrite, () => residentBytes(pid), SAMPLE_MS))
  })
  await withMount(async ({ pid }) => {
    const edit = 'printf x | dd of="$1"/huge bs=1 seek=5000000000 conv=notrunc,fsync status=none'
    record('editBytes', 'file', await bytesAddedBy(edit))
    const copy = () => sh('dd if="$1"/huge of=/dev/null bs=1M count=2048 status=none', mfs)
    record('memory', 'read', await peakDuring(copy, () => residentBytes(pid), SAMPLE_MS))
    const scatter =
      'for i in $(seq 1000); do printf x | dd of="$1"/huge bs=1 seek=$((i * 10000000)) conv=notrunc status=none; done'
    await sh(scatter, mfs)
    record('latency', 'fold', await peakDuring(() => cidfs(repo, 'stat', '/mfs/huge'), probe, PROBE_MS))
    const untar = () => sh('mkdir "$2"/again; tar -xf "$1" -C "$2"/again; sync "$2"', tar, mfs)
    record('latency', 'commit', await peakDuring(untar, probe, PROBE_MS))
  })

  await writeTar(tar, { count: 1_000_000, perDirectory: 1000, maxBytes: 64 })
  await cidfs(repo, 'tar', 'import', tar, '--to', '/mfs/million')
  await startUp('large')
  await withMount(async ({ pid }) => {
    const walk = async () =>
      check((await sh('find "$1"/million -type f -size +0 | wc -l', mfs)) === '1000000', 'the walk')
    record('memory', 'walk', await peakDuring(walk, () => residentBytes(pid), SAMPLE_MS))
  })
  await withMount(async ({ pid }) => {
    await sh('rm "$1"/huge', mfs)
    record('latency', 'gc', await peakDuring(() => cidfs(repo, 'gc'), probe, PROBE_MS))
    await sleep(5000)
    const before = cpuSeconds(pid)
    await sleep(IDLE_SECONDS * 1000)
    record('idle', 'cpu', (cpuSeconds(pid) - before) / IDLE_SECONDS)
  })
}

export const report = (of) =>
  targets('Growth', [
    atMost('Time per file, 100,000 ÷ 10,000, in a tree', of('tree', 100_000) / of('tree', 10_000), 1.5),
    atMost('The same, in one directory', of('directory', 100_000) / of('directory', 10_000), 1.5),
    atMost('KiB stored by one new file in a directory of 100,000', of('editBytes', 'directory') / 1024, 64),
    atMost('MiB stored by a one-byte edit of 10 GiB', of('editBytes', 'file') / 2 ** 20, 1.1),
    atMost('Resident MB, writing 10 GiB', of('memory', 'write') / 1e6, 400),
    atMost('Resident MB, reading 2 GiB', of('memory', 'read') / 1e6, 400),
    atMost('Resident MB, walking 1,000,000 files', of('memory', 'walk') / 1e6, 400),
    atMost('Seconds to mount an empty repo', of('ready', 'empty'), 0.6),
    atMost('Seconds to mount 10 GiB and 1,200,000 files', of('ready', 'large'), 0.6),
    atMost('Percent of a core when idle', of('idle', 'cpu') * 100, 1),
    atMost('Slowest `stat` in ms, writing 10 GiB', of('latency', 'write') * 1000, 50),
    atMost('Slowest `stat` in ms, untarring and committing 100,000 files', of('latency', 'commit') * 1000, 50),
    atMost('Slowest `stat` in ms, folding 1,000 scattered edits', of('latency', 'fold') * 1000, 50),
    atMost('Slowest `stat` in ms, during `gc` of that repo', of('latency', 'gc') * 1000, 50),
  ])
