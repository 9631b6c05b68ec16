// `npm run bench -- [PART...] [--rounds N] [--systems default,kubo] [--baseline CHECKOUT] [--dir DIR] [--tiny]`.
// docs/performance.md gives the method.
//
// A part is one file here, with two exports:
//   run({ scratch, rounds, systems, baseline, tiny, record })  measures, and calls record(work, system, value)
//   report(of)                                                 returns Markdown tables; of(work, system) is a median
// It may export ROUNDS too, if 3 does not suit it.
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs'
import { cpus, release, tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { parseArgs } from 'node:util'
import { commandsOf, sh } from './shell.mjs'
import { DEFAULT_SYSTEMS, SYSTEMS } from './systems.mjs'

const PARTS = ['speed', 'startup', 'disk', 'history', 'image', 'container', 'network', 'peer', 'growth']

function refuse(message) {
  console.error(message)
  process.exit(2)
}

function readArguments() {
  const options = {
    rounds: { type: 'string' },
    systems: { type: 'string', default: 'default' },
    baseline: { type: 'string' },
    dir: { type: 'string', default: tmpdir() },
    tiny: { type: 'boolean', default: false },
  }
  try {
    return parseArgs({ allowPositionals: true, options })
  } catch (error) {
    return refuse(error.message)
  }
}

function readBaseline(checkout) {
  try {
    return commandsOf(resolve(checkout))
  } catch (error) {
    return refuse(`--baseline needs a built checkout of cidfs: ${error.message}`)
  }
}

const { values, positionals } = readArguments()
const { tiny } = values
const parts = positionals.length > 0 ? positionals : PARTS
const baseline = values.baseline === undefined ? undefined : readBaseline(values.baseline)
const systems = [
  ...new Set([
    ...values.systems.split(',').flatMap((name) => (name === 'default' ? DEFAULT_SYSTEMS : name)),
    ...(baseline ? ['baseline'] : []),
  ]),
]
if (!parts.every((part) => PARTS.includes(part))) refuse(`The parts are ${PARTS.join(', ')}.`)
if (!systems.every((name) => name in SYSTEMS)) refuse(`The systems are ${Object.keys(SYSTEMS).join(', ')}.`)
if (systems.includes('baseline') && !baseline) refuse('The system baseline needs --baseline CHECKOUT.')
if (!/^[1-9]\d*$/.test(values.rounds ?? '1')) refuse('--rounds needs a whole number of at least 1.')
if (process.platform !== 'linux' || process.getuid() !== 0) refuse("Emptying the kernel's caches needs root on Linux.")

// Reading a bundle of certificates doubles the time that Node takes to start.
delete process.env.NODE_EXTRA_CA_CERTS
if (tiny) process.env.CIDFS_BENCH_TINY = '1'

/** Runs a part, and prints what it measured even if it then failed. */
async function runPart(name, scratch) {
  const part = await import(`./${name}.mjs`)
  const rounds = Number(values.rounds ?? (tiny ? 1 : (part.ROUNDS ?? 3)))
  const samples = new Map()
  const record = (work, system, value) => {
    const key = `${work} ${system}`
    samples.set(key, [...(samples.get(key) ?? []), value])
    console.error(`${name}: ${key}: ${value.toPrecision(3)}`)
  }
  const median = (work, system) => {
    const sorted = (samples.get(`${work} ${system}`) ?? []).toSorted((a, b) => a - b)
    return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
  }
  const start = performance.now()
  try {
    await part.run({ scratch, rounds, systems, baseline, tiny, record })
    rmSync(scratch, { recursive: true })
  } catch (error) {
    console.error(`The part ${name} failed: ${error.stack}`)
    process.exitCode = 1
  }
  const heading = `## ${name}: medians of ${rounds}, run in ${Math.round((performance.now() - start) / 1000)} s`
  console.log(['', heading, ...part.report(median)].join('\n\n').slice(1))
}

console.log(`${cpus().length} × ${cpus()[0].model}, Linux ${release()}, Node ${process.version}`)
if (tiny) console.log('--tiny only checks that the benchmark runs. Its figures mean nothing.')
const top = mkdtempSync(join(values.dir, 'cidfs-bench-'))
try {
  for (const name of parts) await runPart(name, mkdirSync(join(top, name), { recursive: true }))
} finally {
  // A part that failed may have left a mount.
  await sh('rm -rf --one-file-system "$1"', top)
}
