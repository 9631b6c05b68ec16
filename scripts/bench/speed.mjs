// Everyday work on every system, interleaved.
import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { KuboNode } from '../../test/interop/kubo-node.mjs'
import { atLeast, atMost, figure, number, table, targets } from './report.mjs'
import { cidfs, dropCaches, seconds, sh } from './shell.mjs'
import { SYSTEMS } from './systems.mjs'
import { LABELS, makeInput, worksOn } from './works.mjs'

export const ROUNDS = 1

const COLUMNS = {
  cidfs: 'cidfs',
  writeback: 'cidfs `--writeback`',
  baseline: 'baseline',
  'fuse-native': 'cidfs, fuse-native',
  kubo: 'Kubo',
  'kubo-verifying': 'Kubo, verifying',
  gocryptfs: 'gocryptfs',
  bindfs: 'bindfs',
  empty: 'Storing nothing',
  memory: 'In memory',
  'empty-writeback': 'Storing nothing, writeback',
  disk: 'disk',
}
const TIMES_THE_DISK = { grep: 1.3, find: 1.3, untar: 4, git: 2.5, readCold: 3, readRandom: 3, copy: 0.05 }
const FASTER_THAN_KUBO = { untar: 10, list: 5, readSmall: 2, write: 3, readCold: 1.5, readRandom: 2 }

/** Returns the seconds of each run, and the requests of the last if the system counts them. */
async function measure(work, system, startOptions) {
  if (work.cold) {
    if (!system.storesNothing) {
      await system.stop()
      await system.start(startOptions)
    }
    await dropCaches()
  }
  const prepared = await work.prepare?.(system)
  await system.save()
  const times = []
  let [result, before] = []
  for (let left = work.times ?? 1; left > 0; left--) {
    if (left === 1 && work.perFile) before = await system.requests?.()
    times.push(
      await seconds(async () => {
        result = await work.run(system, prepared)
      }),
    )
  }
  const requests = before === undefined ? undefined : (await system.requests()) - before
  if (!system.storesNothing || system.remembers) await work.verify?.(system, result)
  // So that no system is still writing while the next is timed.
  await system.save()
  return { times, requests }
}

async function mountedRound(home, input, { systems: names, baseline, record }) {
  const started = new Map()
  try {
    for (const name of names) {
      const system = SYSTEMS[name](mkdirSync(join(home, name), { recursive: true }), baseline)
      await system.start()
      started.set(name, system)
    }
    for (const [id, work] of Object.entries(worksOn(input))) {
      for (const [name, system] of started) {
        if (work.applies?.(system) === false || system.only?.includes(id) === false) continue
        if (work.cold && system.canVerify) {
          record(id, 'kubo-verifying', (await measure(work, system, { verify: true })).times[0])
        }
        const { times, requests } = await measure(work, system)
        for (const time of times) record(id, name, time)
        if (requests !== undefined) record(`${id} requests`, name, requests / input.files)
      }
    }
  } finally {
    await Promise.allSettled(Array.from(started.values(), async (system) => system.stop()))
  }
}

/** Each side adds the tree to a repo that exists and is empty, and makes it durable. */
async function addRound(home, input, { systems, baseline, record }) {
  const tree = join(input.dir, 'tree')
  const timeAdd = async (name, add) => {
    await sh('find "$1" -type f -exec cat {} + >/dev/null; sync -f "$1"', tree)
    record('add', name, await seconds(() => add().then(() => sh('sync -f "$1"', home))))
  }
  for (const [name, command] of Object.entries({ cidfs, baseline: baseline?.cidfs })) {
    if (!systems.includes(name)) continue
    const repo = join(home, `${name}-add`)
    await command(repo, 'status')
    await timeAdd(name, () => command(repo, 'add', tree))
  }
  if (!systems.includes('kubo')) return
  const node = await KuboNode.create(join(home, 'kubo-add'), { profiles: ['unixfs-v1-2025'] })
  await timeAdd('kubo', () => node.ipfs('add', '--offline', '-rQ', '--hidden', tree))
}

export async function run(options) {
  const { scratch, rounds, tiny, record } = options
  const input = await makeInput(mkdirSync(join(scratch, 'input'), { recursive: true }), tiny)
  record('files', 'input', input.files)
  for (let round = 0; round < rounds; round++) {
    // Every round starts from empty repos, so that nothing is stored already.
    const home = mkdirSync(join(scratch, `round-${round}`), { recursive: true })
    await mountedRound(home, input, options)
    await addRound(home, input, options)
    await sh('rm -r "$1"', home)
  }
}

export function report(of) {
  const times = Object.entries({ ...LABELS, add: '`add` of the tree' }).map(([id, label]) => [
    label,
    ...Object.keys(COLUMNS).map((name) => number(of(id, name))),
  ])
  const againstDisk = (id, system, floor, limit, label = LABELS[id]) => {
    const ratio = (name) => of(id, name) / of(id, 'disk')
    const row = limit === undefined ? figure(label, ratio(system)) : atMost(label, ratio(system), limit)
    return [
      ...row,
      ...[floor, 'gocryptfs', 'baseline'].map((name) => number(ratio(name))),
      number(of(`${id} requests`, system)),
    ]
  }
  const disk = [
    ...Object.keys(LABELS).map((id) =>
      againstDisk(id, 'cidfs', of(id, 'empty') ? 'empty' : 'memory', TIMES_THE_DISK[id]),
    ),
    againstDisk('smallWrites', 'writeback', 'empty-writeback', 3, `${LABELS.smallWrites}, with \`--writeback\``),
    againstDisk('untar', 'writeback', 'empty-writeback', undefined, `${LABELS.untar}, with \`--writeback\``),
  ]
  const kubo = Object.entries(FASTER_THAN_KUBO).map(([id, limit]) => [
    ...atLeast(LABELS[id], of(id, 'kubo') / of(id, 'cidfs'), limit),
    number(of(id, 'kubo-verifying') / of(id, 'cidfs')),
  ])
  return [
    `The tree has ${of('files', 'input')} files.`,
    ...table(['Seconds', ...Object.values(COLUMNS)], times),
    ...targets('Time ÷ the disk', disk, ['Floor', 'gocryptfs', 'baseline', 'Requests a file']),
    ...targets('Times faster than Kubo', kubo, ['When Kubo verifies too']),
    ...targets('Time ÷ Kubo', [atMost('`cidfs add` against `ipfs add`', of('add', 'cidfs') / of('add', 'kubo'), 0.4)]),
  ]
}
