// What must not grow with the size of the data: time per file, the cost of an edit, memory, start-up and latency.
import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { GiB, RANDOM_BYTES, writeTar } from './data.mjs'
import { check, cidfs, seconds, sh, startCidfs } from './shell.mjs'

const SAMPLE_MS = 100
const PROBE_MS = 10
const IDLE_SECONDS = 20
const TICKS_PER_SECOND = 100

/** Less the pages of the index, which the kernel takes back when it needs them. */
function residentBytes(pid) {
  const mappings = readFileSync(`/proc/${pid}/smaps`, 'utf8').matchAll(
    /^[0-9a-f]+-[0-9a-f]+ (.*)\n(?:.*\n)*?Rss: +(\d+)/gm,
  )
  return [...mappings].reduce((sum, [, what, kib]) => (what.endsWith('data.mdb') ? sum : sum + kib * 1024), 0)
}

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

export async function growth({ scratch, rounds, record }) {
  const [repo, mnt, tar] = ['repo', 'mnt', 'tar'].map((name) => join(scratch, name))
  const mfs = join(mnt, 'mfs')
  const withMount = async (use) => {
    const mount = await startCidfs(repo, 'mount', mnt)
    await use(mount).finally(mount.stop)
  }
  const repoBytes = async () => JSON.parse(await cidfs(repo, 'status', '--json')).bytes
  const bytesAddedBy = async (script) => {
    const before = await repoBytes()
    await sh(script, mfs)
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
