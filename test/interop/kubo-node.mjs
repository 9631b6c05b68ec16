// A real Kubo on loopback, with no bootstrap peers, autoconf or telemetry. Plain JavaScript, so scripts can use it too.
import { execFile, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'

const VERSION = '0.43.1'
const CACHED = join(import.meta.dirname, '../../.cache/ipfs')
const QUIET = { IPFS_TELEMETRY: 'off', DO_NOT_TRACK: '1' }

const versionOf = (program) => spawnSync(program, ['version', '--number'], { encoding: 'utf8' }).stdout?.trim()

let binary

/** The cached build, or an `ipfs` on the PATH, or else a new build from kubo/go.mod. */
export function kuboBinary() {
  binary ??= versionOf(CACHED) === VERSION ? CACHED : versionOf('ipfs') ? 'ipfs' : build()
  return binary
}

function build() {
  console.error(`Building Kubo ${VERSION} with Go, which takes some minutes the first time`)
  const args = ['build', '-buildvcs=false', '-o', CACHED, 'github.com/ipfs/kubo/cmd/ipfs']
  const { status } = spawnSync('go', args, { cwd: join(import.meta.dirname, 'kubo'), stdio: ['ignore', 2, 2] })
  if (status !== 0) throw new Error(`Kubo could not be built; install Go, or put Kubo ${VERSION}'s ipfs on the PATH`)
  return CACHED
}

const urlIn = (path) => readFileSync(path, 'utf8').replace(/^\/ip4\/(.*)\/tcp\/(\d+)\s*$/, 'http://$1:$2')

export class KuboNode {
  rpcUrl = ''
  gatewayUrl = ''
  /** A command to run it under, such as one that enters a network namespace. */
  prefix = []
  #daemon

  /** Makes a repo in `dir`, with the `test` profile and those in `profiles`. `configure` may change its config. */
  static async create(dir, { profiles = [], configure = () => {} } = {}) {
    const node = new KuboNode(dir)
    await node.ipfs('init', '--profile', ['test', ...profiles].join(','), '--empty-repo')
    const config = JSON.parse(readFileSync(join(dir, 'config'), 'utf8'))
    config.Plugins = { Plugins: { telemetry: { Disabled: true } } }
    config.Version = { SwarmCheckEnabled: false }
    // A server at once, without waiting to learn that it is reachable.
    config.Routing.Type = 'dhtserver'
    configure(config)
    writeFileSync(join(dir, 'config'), JSON.stringify(config))
    return node
  }

  constructor(dir) {
    this.dir = dir
  }

  get pid() {
    return this.#daemon?.pid
  }

  /** Runs `ipfs daemon` with the flags, and returns once it is ready. */
  async start(...flags) {
    const daemon = spawn(...this.#command('daemon', ...flags), { env: this.#env(), stdio: ['ignore', 'pipe', 'pipe'] })
    this.#daemon = daemon
    let output = ''
    await new Promise((ready, fail) => {
      const read = (chunk) => {
        output += chunk
        if (output.includes('Daemon is ready')) ready()
      }
      daemon.stdout.on('data', read)
      daemon.stderr.on('data', read)
      daemon.once('close', () => fail(new Error(`Kubo did not start:\n${output}`)))
    })
    this.rpcUrl = urlIn(join(this.dir, 'api'))
    this.gatewayUrl = urlIn(join(this.dir, 'gateway'))
    return this
  }

  async stop(signal = 'SIGTERM') {
    const daemon = this.#daemon
    this.#daemon = undefined
    if (!daemon?.kill(signal)) return
    const watchdog = setTimeout(() => daemon.kill('SIGKILL'), 10_000)
    await once(daemon, 'exit')
    clearTimeout(watchdog)
  }

  /** Runs a command, and returns what it prints. */
  async ipfs(...args) {
    const options = { env: this.#env(), timeout: 100_000, maxBuffer: 1 << 28 }
    const running = promisify(execFile)(...this.#command(...args), options)
    running.child.stdin.end()
    return (await running).stdout.trim()
  }

  async connect(other) {
    await this.ipfs('swarm', 'connect', JSON.parse(await other.ipfs('id')).Addresses[0])
  }

  #command(...args) {
    const [program, ...rest] = [...this.prefix, kuboBinary(), ...args]
    return [program, rest]
  }

  #env() {
    return { ...process.env, ...QUIET, IPFS_PATH: this.dir }
  }
}
