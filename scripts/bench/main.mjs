// `npm run bench -- [speed] [image] [network] [growth] [--rounds N] [--systems A,B] [--dir DIR]`.
// docs/performance.md gives the method.
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs'
import { cpus, release, tmpdir } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { growth } from './growth.mjs'
import { image } from './image.mjs'
import { network } from './network.mjs'
import { report } from './report.mjs'
import { speed } from './speed.mjs'
import { SYSTEMS } from './systems.mjs'

const PARTS = { speed, image, network, growth }

function refuse(message) {
  console.error(message)
  process.exit(2)
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '3' },
    systems: { type: 'string', default: Object.keys(SYSTEMS).join(',') },
    dir: { type: 'string', default: tmpdir() },
  },
})
const parts = positionals.length > 0 ? positionals : Object.keys(PARTS)
const systems = values.systems.split(',')
const rounds = Number(values.rounds)
if (!parts.every((part) => part in PARTS)) refuse(`The parts are ${Object.keys(PARTS).join(', ')}.`)
if (!systems.every((name) => name in SYSTEMS)) refuse(`The systems are ${Object.keys(SYSTEMS).join(', ')}.`)
if (!(rounds >= 1)) refuse('--rounds needs a number of at least 1.')
if (process.platform !== 'linux' || process.getuid() !== 0) refuse("Emptying the kernel's caches needs root on Linux.")

// Reading a bundle of certificates doubles the time that Node takes to start.
delete process.env.NODE_EXTRA_CA_CERTS

const samples = new Map()
function record(work, system, value) {
  const key = `${work} ${system}`
  samples.set(key, [...(samples.get(key) ?? []), value])
  console.error(`${key}: ${value.toPrecision(3)}`)
}
function median(work, system) {
  const sorted = (samples.get(`${work} ${system}`) ?? []).toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

const top = mkdtempSync(join(values.dir, 'cidfs-bench-'))
try {
  for (const part of parts) {
    const scratch = mkdirSync(join(top, part), { recursive: true })
    await PARTS[part]({ scratch, rounds, systems, record })
    rmSync(scratch, { recursive: true })
  }
} finally {
  rmSync(top, { recursive: true, force: true })
}
console.log(
  `${cpus().length} × ${cpus()[0].model}, Linux ${release()}, Node ${process.version}, medians of ${rounds}\n`,
)
console.log(report(median))
