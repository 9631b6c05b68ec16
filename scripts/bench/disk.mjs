// Small writes that are synced, as databases make them: the time against the plain disk, and what the repo grows by.
import { chmodSync, closeSync, fdatasyncSync, mkdirSync, openSync, readFileSync, rmSync, writeSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { createPostgres, hasPostgres } from '../postgres.mjs'
import { MiB, RANDOM_BYTES } from './data.mjs'
import { atMost, number, table, targets } from './report.mjs'
import { check, cidfs, sh, startCidfs } from './shell.mjs'

const PAGE = 4096
const SAMPLE_MS = 250
const diskBytes = async (path) => Number.parseInt(await sh('du -sB1 "$1" 2>/dev/null || true', path), 10)
/** All that a process has sent to the disk, freed since or not. */
const writtenBy = (pid) => Number(/write_bytes: (\d+)/.exec(readFileSync(`/proc/${pid}/io`, 'utf8'))[1])

/** Each prepares, and returns the work. That returns the bytes which it wrote, at least. */
const WORKS = {
  async sqlite(dir, { tiny }) {
    const commits = tiny ? 20 : 500
    const inserts = Array.from({ length: commits }, () => 'insert into t values (randomblob(200));').join('')
    await sh(`sqlite3 "$1"/db 'pragma journal_mode=wal; create table t(v)'`, dir)
    return async () => {
      const count = await sh('sqlite3 "$1"/db "$2"', dir, `pragma synchronous=full; ${inserts} select count(*) from t`)
      check(Number(count) === commits, 'the rows')
      return commits * PAGE
    }
  },

  async scattered(dir, { tiny }) {
    const [size, writes] = tiny ? [8 * MiB, 64] : [1024 * MiB, 2048]
    await sh(`${RANDOM_BYTES} | dd of="$2"/large bs=1M iflag=fullblock conv=fsync status=none`, size, dir)
    return async () => {
      const fd = openSync(join(dir, 'large'), 'r+')
      for (let at = 1; at <= writes; at++) {
        writeSync(fd, Buffer.alloc(PAGE, at), 0, PAGE, ((at * 104_729) % (size / PAGE)) * PAGE)
        if (at % 4 === 0) fdatasyncSync(fd)
      }
      closeSync(fd)
      return writes * PAGE
    }
  },

  async pgbench(dir, { tiny, home, atEnd }) {
    const postgres = await createPostgres(join(dir, 'data'), join(home, 'sockets'))
    atEnd.push(() => postgres.stop())
    await postgres.start()
    await postgres.pgbench('-iq', '-s', tiny ? '1' : '4')
    await postgres.sql('checkpoint')
    const each = tiny ? 10 : 1000
    return async () => {
      await postgres.pgbench('-n', '-c', '4', '-j', '2', '-t', String(each))
      check(Number(await postgres.sql('select count(*) from pgbench_history')) === 4 * each, 'the transactions')
      // A page of its log for every second transaction, since commits can share one.
      return 2 * each * 8192
    }
  },
}

export async function run({ scratch, rounds, baseline, tiny, record }) {
  for (const directory of [scratch, dirname(scratch)]) chmodSync(directory, 0o755)
  const starters = { disk: undefined, cidfs: startCidfs, ...(baseline && { baseline: baseline.startCidfs }) }
  for (let round = 0; round < rounds; round++) {
    for (const [name, prepare] of Object.entries(WORKS).filter(([name]) => hasPostgres || name !== 'pgbench')) {
      for (const [system, start] of Object.entries(starters)) {
        const home = mkdirSync(join(scratch, system), { recursive: true })
        const [repo, dir] = [join(home, 'repo'), join(home, 'files')]
        mkdirSync(dir)
        const server = await start?.(repo, 'mount', dir, '--root', '/mfs', '--allow-other')
        const atEnd = server ? [server.stop] : []
        try {
          const work = await prepare(dir, { tiny, home, atEnd })
          // Committed, or the first commit would fold the new files at some moment of the work.
          if (server) await (system === 'baseline' ? baseline.cidfs : cidfs)(repo, 'stat', '/mfs')
          await sh('sync "$1"; sync', dir)
          const before = server && { bytes: await diskBytes(repo), written: writtenBy(server.pid) }
          const began = performance.now()
          const written = await work()
          record(name, system, (performance.now() - began) / 1000)
          if (server === undefined) continue
          await new Promise((resolve) => setTimeout(resolve, SAMPLE_MS))
          const grown = Math.max((await diskBytes(repo)) - before.bytes, writtenBy(server.pid) - before.written)
          record(`${name} stored`, system, grown / MiB)
          record(`${name} allowed`, system, (10 * written + (await diskBytes(dir))) / MiB)
        } finally {
          for (const end of atEnd.reverse()) await end()
          rmSync(home, { recursive: true })
        }
      }
    }
  }
}

const LINES = [
  ['sqlite', '500 SQLite commits, WAL, `synchronous=full`', 4],
  ['scattered', '2,048 writes of 4 KiB scattered in 1 GiB, synced every fourth', 5],
  ['pgbench', '4,000 `pgbench` transactions from 4 clients', 3],
]

export const report = (of) => [
  ...table(
    ['Synced writes', 'Seconds', 'On the disk', 'Baseline', 'MiB stored', 'By the baseline'],
    LINES.map(([name, what]) => [
      what,
      ...[
        [name, 'cidfs'],
        [name, 'disk'],
        [name, 'baseline'],
        [`${name} stored`, 'cidfs'],
        [`${name} stored`, 'baseline'],
      ].map((key) => number(of(...key))),
    ]),
  ),
  ...targets('Databases', [
    ...LINES.map(([name, what, limit]) => atMost(`${what}: time ÷ disk`, of(name, 'cidfs') / of(name, 'disk'), limit)),
    ...LINES.map(([name, what]) =>
      atMost(
        `${what}: stored ÷ (10 × written + the files)`,
        of(`${name} stored`, 'cidfs') / of(`${name} allowed`, 'cidfs'),
        1,
      ),
    ),
  ]),
]
