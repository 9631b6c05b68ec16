// Running and timing commands.
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, realpathSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { promisify } from 'node:util'

const TIMEOUT_MS = 30 * 60_000

export const run = async (program, args) =>
  (await promisify(execFile)(program, args, { timeout: TIMEOUT_MS, maxBuffer: 2 ** 28 })).stdout.trim()

/** A script that must succeed. Values reach it as $1, $2 and so on. */
export const sh = (script, ...values) => run('bash', ['-ec', script, 'bench', ...values.map(String)])

/** Offline, unless the caller names a remote of its own. */
const contained = (args) =>
  args.some((arg) => /^--(gateway|kubo|peer|offline)/.test(arg)) ? args : [...args, '--offline']

/** The commands of a built checkout. `main` is its entry point, for a caller that starts it some other way. */
export function commandsOf(checkout) {
  const main = realpathSync(join(checkout, JSON.parse(readFileSync(join(checkout, 'package.json'), 'utf8')).bin.cidfs))
  const cidfs = (repo, ...args) => run(process.execPath, [main, ...contained(args), '--repo', repo])

  /** Starts `mount` or `serve`, and returns once it is ready, with what it printed. */
  async function startCidfs(repo, ...args) {
    const server = spawn(process.execPath, [main, ...contained(args), '--repo', repo, '--json', '--quiet'], {
      stdio: ['ignore', 'pipe', 'inherit'],
    })
    const exited = once(server, 'exit')
    const [line] = await Promise.race([once(createInterface(server.stdout), 'line'), exited])
    if (typeof line !== 'string') throw new Error(`cidfs ${args[0]} failed`)
    const stop = async () => {
      server.kill()
      await exited
    }
    return { ...JSON.parse(line), stop }
  }

  return { main, cidfs, startCidfs }
}

export const { main: MAIN, cidfs, startCidfs } = commandsOf(join(import.meta.dirname, '../..'))

export async function seconds(work) {
  const start = performance.now()
  await work()
  return (performance.now() - start) / 1000
}

/** Empties the kernel's caches, then loads the programs that the timed work runs. `--tiny` leaves them alone. */
export async function dropCaches() {
  if (process.env.CIDFS_BENCH_TINY) return
  await sh('sync')
  writeFileSync('/proc/sys/vm/drop_caches', '3')
  await sh('for tool in ls cat find dd cp wc tar; do $tool --version; done; ls -l /etc; openssl sha256 /dev/null')
}

export function check(isRight, what) {
  if (!isRight) throw new Error(`wrong result: ${what}`)
}
