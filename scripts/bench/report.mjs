// Medians and ratios, as Markdown tables. A figure that was not measured is NaN, and shows as a blank.
import { DELAY_SECONDS } from './network.mjs'

const COLUMNS = {
  cidfs: 'cidfs',
  'fuse-native': 'cidfs, fuse-native',
  kubo: 'Kubo',
  'kubo-verifying': 'Kubo, verifying',
  bindfs: 'bindfs',
  disk: 'disk',
}
const WORKS = {
  untar: 'Untar 10,000 small files, then fsync',
  list: 'Cold `ls -lR` of them',
  readSmall: 'Cold read of them',
  write: 'Write 1 GiB, then fsync',
  readCold: 'Cold read of 1 GiB',
  readWarm: 'Warm read of 1 GiB',
  readRandom: '2,000 cold random 4 KiB reads',
  copy: '`cp` of 1 GiB from `ipfs/` to `mfs/`',
}
const FASTER_THAN_KUBO = { untar: 10, list: 5, readSmall: 2, write: 3, readCold: 1.5, readWarm: 1, readRandom: 2 }

const number = (value) => (Number.isNaN(value) ? '' : String(Number(value.toPrecision(3))))

function table(head, rows) {
  const shown = rows.filter((row) => row[1] !== '')
  return shown.length === 0
    ? []
    : [[head, head.map(() => '---'), ...shown].map((row) => `| ${row.join(' | ')} |`).join('\n')]
}

const atMost = (what, value, limit) => [what, number(value), `at most ${limit}`, value <= limit ? 'met' : '**missed**']
const atLeast = (what, value, limit) => [
  what,
  number(value),
  `at least ${limit}`,
  value >= limit ? 'met' : '**missed**',
]

/** `of(work, system)` gives a median. */
export function report(of) {
  const times = Object.entries(WORKS).map(([id, label]) => [
    label,
    ...Object.keys(COLUMNS).map((name) => number(of(id, name))),
  ])
  const against = (id, baseline, time, limit) =>
    atMost(`${WORKS[id]}: time ÷ ${baseline}`, of(id, 'cidfs') / time, limit)
  const hash = of('hash', 'openssl')
  const roundTrips = (time) => time / DELAY_SECONDS
  const machine = [
    against('untar', 'bindfs', of('untar', 'bindfs'), 1),
    against('list', 'bindfs', of('list', 'bindfs'), 0.5),
    against('readSmall', 'bindfs', of('readSmall', 'bindfs'), 1),
    against('write', '(disk + `openssl sha256`)', of('write', 'disk') + hash, 1.5),
    against('readCold', '(disk + `openssl sha256`)', of('readCold', 'disk') + hash, 1.5),
    against('readWarm', 'disk', of('readWarm', 'disk'), 1.2),
    against('copy', 'disk', of('copy', 'disk'), 0.05),
    atMost('`image import` of Debian: time ÷ `umoci unpack`', of('image', 'cidfs') / of('image', 'umoci'), 1),
    atMost(
      'Gateway delayed by 50 ms, `ls -l` of 1,000 entries: round trips',
      roundTrips(of('remoteList', 'delayed')),
      30,
    ),
    atMost(
      'The same gateway, read 256 MiB: time ÷ (40 round trips + 2 × undelayed)',
      of('remoteRead', 'delayed') / (40 * DELAY_SECONDS + 2 * of('remoteRead', 'undelayed')),
      1,
    ),
  ]
  const kubo = Object.entries(FASTER_THAN_KUBO).map(([id, limit]) => [
    ...atLeast(WORKS[id], of(id, 'kubo') / of(id, 'cidfs'), limit),
    number(of(id, 'kubo-verifying') / of(id, 'cidfs')),
  ])
  const growth = [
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
    atMost('Slowest `stat` in ms, during `gc` of that repo', of('latency', 'gc') * 1000, 50),
  ]
  return [
    ...table(['Seconds', ...Object.values(COLUMNS)], times),
    ...table(['Against the machine', 'Measured', 'Target', ''], machine),
    ...table(['Times faster than Kubo', 'Measured', 'Target', '', 'When Kubo verifies too'], kubo),
    ...table(['Growth', 'Measured', 'Target', ''], growth),
  ].join('\n\n')
}
