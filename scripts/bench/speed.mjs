// Everyday work on every system, interleaved.
import { randomInt } from 'node:crypto'
import { closeSync, mkdirSync, openSync, readSync } from 'node:fs'
import { join } from 'node:path'
import { GiB, RANDOM_BYTES, writeTar } from './data.mjs'
import { number, table } from './report.mjs'
import { check, dropCaches, seconds, sh } from './shell.mjs'
import { SYSTEMS } from './systems.mjs'

const FILES = 10_000
const PAGE = 4096

function readPages(path, offsets) {
  const bytes = Buffer.alloc(offsets.length * PAGE)
  const fd = openSync(path, 'r')
  for (const [index, offset] of offsets.entries()) readSync(fd, bytes, index * PAGE, PAGE, offset)
  closeSync(fd)
  return bytes
}

/** `run` is timed, and `verify` is not. `cold` work starts with a new server and empty caches. */
function worksOn(input) {
  const [big, tar, tree] = ['big', 'tar', 'tree'].map((name) => join(input, name))
  const offsets = Array.from({ length: 2000 }, () => randomInt(GiB / PAGE) * PAGE)
  const readBig = ({ dir }) => sh('dd if="$1"/big of=/dev/null bs=1M status=none', dir)
  const sameAsBig = (name) => (system) => sh('cmp "$1" "$2"', big, join(system.dir, name))
  const saving = (work) => (system) => work(system).then(system.save)
  const warm = (path) => () => sh('cat "$1" >/dev/null', path)
  return {
    untar: {
      prepare: warm(tar),
      run: saving(({ dir }) => sh('tar -xf "$1" --no-same-owner -C "$2"', tar, dir)),
    },
    list: {
      cold: true,
      run: ({ dir }) => sh('ls -lR "$1"/tree', dir),
      verify: (_, listing) => check(listing.match(/^-/gm).length === FILES, 'the listing'),
    },
    readSmall: {
      cold: true,
      run: ({ dir }) => sh('find "$1"/tree -type f -exec cat {} + >/dev/null', dir),
      verify: ({ dir }) => sh('diff -r "$1" "$2"/tree', tree, dir),
    },
    write: {
      prepare: warm(big),
      run: saving(({ dir }) => sh('dd if="$1" of="$2"/big bs=1M conv=fsync status=none', big, dir)),
    },
    readCold: { cold: true, run: readBig, verify: sameAsBig('big') },
    readWarm: { prepare: readBig, run: readBig },
    readRandom: {
      cold: true,
      run: ({ dir }) => readPages(join(dir, 'big'), offsets),
      verify: (_, bytes) => check(bytes.equals(readPages(big, offsets)), 'the random reads'),
    },
    copy: {
      applies: ({ frozen }) => frozen !== undefined,
      prepare: ({ frozen }) => frozen('big'),
      run: (system, from) => sh('cp "$1" "$2"/copy', from, system.dir).then(system.save),
      verify: sameAsBig('copy'),
    },
  }
}

async function measure(work, system, startOptions) {
  if (work.cold) {
    await system.stop()
    await system.start(startOptions)
    await dropCaches()
  }
  const prepared = await work.prepare?.(system)
  await sh('sync')
  let result
  const time = await seconds(async () => {
    result = await work.run(system, prepared)
  })
  await work.verify?.(system, result)
  return time
}

export async function run({ scratch, rounds, systems: names, baseline, record }) {
  const input = join(scratch, 'input')
  mkdirSync(input)
  await writeTar(join(input, 'tar'), { count: FILES })
  await sh(`cd "$2"; tar -xf tar; ${RANDOM_BYTES} >big`, GiB, input)

  for (let round = 0; round < rounds; round++) {
    // Every round starts from empty repos, so that nothing is stored already.
    const started = new Map()
    try {
      for (const name of names) {
        const system = SYSTEMS[name](mkdirSync(join(scratch, `${name}-${round}`), { recursive: true }), baseline)
        await system.start()
        started.set(name, system)
      }
      for (const [id, work] of Object.entries(worksOn(input))) {
        for (const [name, system] of started) {
          if (work.applies?.(system) === false) continue
          if (work.cold && system.canVerify) record(id, 'kubo-verifying', await measure(work, system, { verify: true }))
          record(id, name, await measure(work, system))
        }
      }
      await sh('cat "$1"/big >/dev/null', input)
      record('hash', 'openssl', await seconds(() => sh('openssl sha256 "$1"/big', input)))
    } finally {
      for (const system of started.values()) await system.stop()
    }
    await sh('rm -rf "$1"/*-"$2"', scratch, round)
  }
}

export function report(of) {
  const names = Object.keys(SYSTEMS)
  const rows = Object.keys(worksOn('')).map((id) => [id, ...names.map((name) => number(of(id, name)))])
  return table(['Seconds', ...names], rows)
}
