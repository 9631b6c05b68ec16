// Running and timing commands.
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'

const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))
const TIMEOUT_MS = 30 * 60_000

const run = async (program, args) =>
  (await promisify(execFile)(program, args, { timeout: TIMEOUT_MS, maxBuffer: 2 ** 28 })).stdout.trim()

/** A script that must succeed. Values reach it as $1, $2 and so on. */
export const sh = (script, ...values) => run('bash', ['-ec', script, 'bench', ...values.map(String)])

const contained = (args) => (args.includes('--gateway') ? args : [...args, '--offline'])

export const cidfs = (repo, ...args) => run(process.execPath, [MAIN, ...contained(args), '--repo', repo])

/** Starts `mount` or `serve`, and returns once it is ready, with what it printed. */
export async function startCidfs(repo, ...args) {
  const server = spawn(process.execPath, [MAIN, ...contained(args), '--repo', repo, '--json', '--quiet'], {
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

export async function seconds(work) {
  const start = performance.now()
  await work()
  return (performance.now() - start) / 1000
}

/** Empties the kernel's caches, then loads the programs that the timed work runs. */
export async function dropCaches() {
  await sh('sync')
  writeFileSync('/proc/sys/vm/drop_caches', '3')
  await sh('for tool in ls cat find dd cp wc tar; do $tool --version; done; ls -l /etc; openssl sha256 /dev/null')
}

export function check(isRight, what) {
  if (!isRight) throw new Error(`wrong result: ${what}`)
}
