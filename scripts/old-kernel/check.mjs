// `npm run test:old-kernel -- [DIRECTORIES]`: the POSIX checks, and a walk of that many directories of 1,000 files, on
// Debian's own kernel. The processor is emulated unless CIDFS_QEMU_ACCEL is `kvm`, so times mean nothing.
import { execFileSync } from 'node:child_process'
import { copyFileSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { build } from 'rolldown'
import { boot } from './machine.mjs'

const FILES_A_DIRECTORY = 1000
/** The server sheds inodes past 75,000, and the kernel takes a while to follow. */
const MAX_INODES = 100_000
const MAX_PEAK_MIB = 400

const here = (path) => fileURLToPath(new URL(path, import.meta.url))
const MAIN = here('../../dist/cli/main.js')
const directories = Number(process.argv[2] ?? 150)

async function loadChecks() {
  const { output } = await build({ input: here('../../test/mount/posix-checks.ts'), platform: 'node', write: false })
  return (await import(`data:text/javascript,${encodeURIComponent(output[0].code)}`)).POSIX_CHECKS
}

/** Every directory has the same CID, so the repo stays small. */
function storeTreeToWalk(repo, scratch) {
  const script = `mkdir walk walk/0; (cd walk/0; seq ${FILES_A_DIRECTORY} | xargs touch)
    for n in $(seq ${directories - 1}); do cp -a walk/0 walk/$n; done
    "$0" "$1" add walk --to /mfs/walk --repo "$2" --offline`
  execFileSync('bash', ['-ec', script, process.execPath, MAIN, repo], { cwd: scratch, stdio: ['ignore', 'ignore', 2] })
}

async function runInMachine(checks, scratch) {
  const job = join(scratch, 'stage', 'job')
  mkdirSync(join(job, 'checks'), { recursive: true })
  for (const [index, { script }] of checks.entries()) writeFileSync(join(job, 'checks', String(index)), script)
  const quote = (text) => `'${text.replaceAll("'", `'\\''`)}'`
  writeFileSync(join(job, 'variables'), `NODE=${quote(process.execPath)} MAIN=${quote(MAIN)}\n`)
  for (const name of ['guest.sh', 'automount.py']) copyFileSync(here(name), join(job, name))
  storeTreeToWalk(join(job, 'repo'), scratch)
  const results = new Map()
  for await (const line of boot(join(scratch, 'stage'))) {
    const [, name, value] = /@(\S+) (.*)$/.exec(line) ?? []
    if (name !== undefined) results.set(name, value.trim())
    console.error(line)
  }
  return results
}

function judge(checks, results) {
  const number = (name) => Number(results.get(name) || Number.NaN)
  const passes = ({ prints }, index) => {
    const [status, printed = ''] = results.get(`check-${index}`)?.split(' ') ?? []
    return status === '0' && Buffer.from(printed, 'base64').toString().trim() === prints
  }
  const peak = Math.round(number('peak') / 1024)
  return [
    ...checks.map((check, index) => [passes(check, index), check.name]),
    [number('files') === directories * FILES_A_DIRECTORY, `the walk found ${number('files')} files`],
    [number('inodes') <= MAX_INODES, `the kernel then held ${number('inodes')} inodes`],
    [peak <= MAX_PEAK_MIB, `the server's memory peaked at ${peak} MiB`],
    [number('status') === 0 && number('warnings') === 0, 'it unmounted, and warned of nothing'],
    [results.get('automount') === '/run/job/auto/mfs', 'an automounter can mount it'],
  ]
}

const scratch = mkdtempSync(join(tmpdir(), 'cidfs-old-kernel-'))
try {
  const checks = await loadChecks()
  const results = await runInMachine(checks, scratch)
  const verdicts = judge(checks, results)
  console.log(`Linux ${results.get('kernel') ?? 'did not boot'}`)
  for (const [isRight, what] of verdicts) console.log(`${isRight ? 'ok    ' : 'FAILED'}  ${what}`)
  process.exitCode = verdicts.every(([isRight]) => isRight) ? 0 : 1
} finally {
  rmSync(scratch, { recursive: true, force: true })
}
