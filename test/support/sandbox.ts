// Runs the built `cidfs` as a user would, in a temporary directory that is unmounted and removed afterwards.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync, mkdtempSync, readFileSync, realpathSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { afterAll, onTestFinished } from 'vitest'
import { unmount as unmountDirectory } from '../../src/operations/unmount.js'

export const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))

const COMMAND_TIMEOUT_MS = 100_000
const SERVER_LIFETIME_SECONDS = 280

/** Offline, unless the test names a remote of its own. */
const contained = (args) => (args.some((arg) => /^--(kubo|gateway|offline)/.test(arg)) ? args : [...args, '--offline'])

export class Sandbox {
  dir = realpathSync(mkdtempSync(join(tmpdir(), 'cidfs-test-')))
  repo = join(this.dir, 'repo')
  env = {
    ...process.env,
    CIDFS_REPO: this.repo,
    HOME: this.dir,
    IPFS_PATH: join(this.dir, 'no-kubo'),
    LC_ALL: 'C',
    // Reading a bundle of certificates doubles the time that Node takes to start.
    NODE_EXTRA_CA_CERTS: undefined,
  }
  #children = new Set()

  constructor() {
    chmodSync(this.dir, 0o755)
  }

  path(...names) {
    return join(this.dir, ...names)
  }

  /** Starts a program that is killed at clean-up. */
  spawn(program, args, options = {}) {
    const child = spawn(program, args, { cwd: this.dir, env: this.env, ...options })
    this.#children.add(child)
    child.on('exit', () => this.#children.delete(child))
    return child
  }

  /** `stdout` is text and `bytes` the same as a Buffer. */
  async run(program, args, { input, ...options } = {}) {
    const child = this.spawn(program, args, { timeout: COMMAND_TIMEOUT_MS, killSignal: 'SIGKILL', ...options })
    child.stdin.on('error', () => {}).end(input)
    const [out, err, [code]] = await Promise.all([child.stdout.toArray(), child.stderr.toArray(), once(child, 'close')])
    const bytes = Buffer.concat(out)
    return { code, bytes, stdout: bytes.toString(), stderr: Buffer.concat(err).toString() }
  }

  /** A command that may fail. */
  try(args, options) {
    return this.run(process.execPath, [MAIN, ...contained(args)], options)
  }

  /** A command that must succeed. Returns its output, trimmed. */
  async cidfs(...args) {
    return succeeded(`cidfs ${args.join(' ')}`, await this.try(args))
  }

  /** A bash script that must succeed, in which `cidfs` is the command, offline. Returns its output, trimmed. */
  async sh(script, options) {
    const prelude = `cidfs() { "${process.execPath}" "${MAIN}" "$@" --offline; }\n`
    return succeeded(script, await this.run('bash', ['-euo', 'pipefail', '-c', prelude + script], options))
  }

  /** Mounts in the foreground of a process of its own, at `mnt` unless `{ at }` ends the arguments. */
  async mount(...args) {
    const at = typeof args.at(-1) === 'object' ? args.at(-1).at : 'mnt'
    const flags = args.filter((arg) => typeof arg === 'string')
    const dir = this.path(at)
    const server = this.spawn(process.execPath, [MAIN, ...contained(['mount', dir, '--json', ...flags])])
    // A test that hangs on the mount cannot time itself out.
    const watch = `for i in $(seq ${SERVER_LIFETIME_SECONDS}); do sleep 1; kill -0 $0 || exit; done; kill -9 $0`
    const watchdog = this.spawn('sh', ['-c', watch, String(server.pid)], { stdio: 'ignore' })
    let log = ''
    server.stderr.on('data', (chunk) => {
      log += chunk
    })
    const exited = once(server, 'close').then(([code]) => {
      watchdog.kill()
      return code
    })
    const ready = once(createInterface(server.stdout), 'line').then(() => true)
    if ((await Promise.race([ready, exited])) !== true) throw new Error(`the mount failed: ${log}`)
    const unmount = async () => {
      await unmountDirectory({ directory: dir })
      if ((await exited) !== 0) throw new Error(`the server failed: ${log}`)
    }
    return {
      dir,
      mfs: join(dir, 'mfs'),
      ipfs: join(dir, 'ipfs'),
      ipns: join(dir, 'ipns'),
      pid: server.pid,
      exited,
      warnings: () => log.split('\n').filter((line) => line.includes('warning')),
      peakMemory: () => Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${server.pid}/status`, 'utf8'))[1]) * 1024,
      unmount,
      /** Unmounts, and returns a new mount with the same flags, or with those given. */
      remount: async (...others) => {
        await unmount()
        return this.mount(...(others.length > 0 ? others : flags), { at })
      },
      kill: (signal = 'SIGKILL') => {
        server.kill(signal)
        return exited
      },
    }
  }

  async cleanUp() {
    const exits = [...this.#children].map((child) => (child.kill('SIGKILL') ? once(child, 'exit') : undefined))
    await Promise.all(exits)
    const mounts = spawnSync('mount', { encoding: 'utf8' }).stdout.matchAll(/ on (\/.*?) (?:type|\()/g)
    for (const [, at] of [...mounts].filter(([, at]) => at.startsWith(`${this.dir}/`)).reverse()) {
      await Promise.race([
        unmountDirectory({ directory: at, force: true }).catch(() => {}),
        sleep(20_000, 0, { ref: false }),
      ])
      spawnSync('umount', [process.platform === 'linux' ? '-l' : '-f', at], { timeout: 20_000 })
    }
    spawnSync('sh', ['-c', 'rm -rf "$0" || { chmod -R u+rwx "$0" && rm -rf "$0"; }', this.dir])
  }
}

function succeeded(what, { code, stdout, stderr }) {
  if (code !== 0) throw new Error(`exit status ${code} from: ${what}\n${stderr}${stdout.slice(-2000)}`)
  return stdout.trim()
}

/** For one test. */
export function sandbox() {
  const box = new Sandbox()
  onTestFinished(() => box.cleanUp())
  return box
}

/** For all the tests of a `describe`. */
export function sharedSandbox() {
  const box = new Sandbox()
  afterAll(() => box.cleanUp())
  return box
}
