// A cidfs of its own, whose config keeps it to loopback unless it is in a network namespace with no way out.
import { spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { onTestFinished, vi } from 'vitest'
import { applyProfile, setKey } from '../../src/config/edit.js'
import { MAIN, sandbox } from '../support/sandbox.js'
import { keystream } from '../support/vector-trees.js'

export const eventually = (check) => vi.waitFor(check, { timeout: 60_000, interval: 100 })

export class Machine {
  readonly box = sandbox()
  #prefix: string[] = []
  #document = applyProfile({}, 'test')

  constructor(config = {}) {
    mkdirSync(this.box.repo)
    this.configure(config)
  }

  /** With no config at all, so that every default applies. */
  static withDefaults(namespace: Namespace) {
    const machine = new Machine()
    machine.#prefix = namespace.prefix
    machine.#document = {}
    machine.configure({})
    return machine
  }

  configure(config) {
    for (const [key, value] of Object.entries(config))
      this.#document = setKey(this.#document, key, JSON.stringify(value))
    writeFileSync(this.box.path('repo/config'), JSON.stringify(this.#document))
  }

  #command(args) {
    const [program, ...rest] = [...this.#prefix, process.execPath, MAIN, ...args]
    return [program, rest]
  }

  try(...args) {
    return this.box.run(...this.#command(args))
  }

  async cidfs(...args) {
    const { code, stdout, stderr } = await this.try(...args)
    if (code !== 0) throw new Error(`cidfs ${args.join(' ')}: ${stderr}`)
    return stdout.trim()
  }

  /** Writes a directory of files, whose contents are text or a number of seeded bytes. Returns its path. */
  files(name, files) {
    const next = keystream(name)
    mkdirSync(this.box.path(name))
    for (const [file, content] of Object.entries(files)) {
      writeFileSync(this.box.path(name, file), typeof content === 'number' ? next(content) : content)
    }
    return this.box.path(name)
  }

  serve(...flags) {
    return this.#start('serve', '--listen', '127.0.0.1:0', ...flags)
  }

  async mount(...flags) {
    return { ...(await this.#start('mount', this.box.path('mnt'), ...flags)), dir: this.box.path('mnt') }
  }

  async address(pattern = /./) {
    return (await this.cidfs('peer', 'id')).split('\n').find((address) => pattern.test(address))
  }

  async #start(...args) {
    const server = this.box.spawn(...this.#command([...args, '--json']))
    let log = ''
    server.stderr.on('data', (chunk) => {
      log += chunk
    })
    const exited = once(server, 'close')
    const line = await Promise.race([once(createInterface(server.stdout), 'line'), exited.then(() => undefined)])
    if (line === undefined) throw new Error(`cidfs ${args[0]} failed: ${log}`)
    const peerPid = () => {
      const children = readFileSync(`/proc/${server.pid}/task/${server.pid}/children`, 'utf8')
        .split(' ')
        .filter(Boolean)
      return children
        .map(Number)
        .find((pid) => /cidfs-peer|peer\/main/.test(readFileSync(`/proc/${pid}/cmdline`, 'utf8')))
    }
    const stop = (signal = 'SIGTERM') => {
      server.kill(signal)
      return exited
    }
    return { pid: server.pid, url: JSON.parse(line[0]).url, log: () => log, peerPid, stop }
  }
}

export const canMakeNamespaces = () => spawnSync('unshare', ['-n', 'ip', 'link', 'set', 'lo', 'up']).status === 0

/** A network with nothing in it but loopback and what `link` adds. */
export class Namespace {
  pid = 0
  prefix: string[] = []

  static async create() {
    const namespace = new Namespace()
    const holder = sandbox().spawn('unshare', ['-n', 'sh', '-c', 'ip link set lo up && echo up && exec cat'])
    onTestFinished(() => void holder.kill())
    await once(holder.stdout, 'data')
    namespace.pid = holder.pid
    namespace.prefix = ['nsenter', '-t', String(holder.pid), '-n']
    return namespace
  }

  sh(script) {
    const { status, stderr } = spawnSync('nsenter', [...this.prefix.slice(1), 'sh', '-ec', script])
    if (status !== 0) throw new Error(`${script}: ${stderr}`)
  }

  /** A cable to another namespace. This end is NET.0.1, and the other NET.0.2, whose default route it becomes. */
  link(other, net) {
    const setUp = (host) => `ip addr add ${net}.0.${host}/24 dev v${net}; ip link set v${net} up`
    this.sh(`ip link add v${net} type veth peer name v${net} netns ${other.pid}; ${setUp(1)}`)
    other.sh(`${setUp(2)}; ip route add default via ${net}.0.1`)
  }
}
