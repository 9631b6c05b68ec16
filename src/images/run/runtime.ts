// Handing a container to runc or crun.
import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { accessSync, constants, readFileSync, writeFileSync } from 'node:fs'
import { constants as os } from 'node:os'
import { basename, delimiter, join, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { CidfsError } from '../../errors.js'
import { searchPath } from '../../fuse/programs.js'
import type { Workspace } from '../workspace.js'

export const FORWARDED_SIGNALS = ['SIGHUP', 'SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGUSR1', 'SIGUSR2'] as const
const POLL_MS = 20

/** What a shell reports for a process that a signal ended. */
export const statusOfSignal = (signal: NodeJS.Signals): number => 128 + os.signals[signal]

/** The path of the first of these programs that is installed. */
export function findProgram(...names: string[]): string | undefined {
  const directories = searchPath().split(delimiter)
  const paths = names.flatMap((name) => (name.includes('/') ? resolve(name) : directories.map((at) => join(at, name))))
  return paths.find((path) => {
    try {
      accessSync(path, constants.X_OK)
      return true
    } catch {
      return false
    }
  })
}

export function findRuntime(wanted: string | undefined): string {
  const found = wanted === undefined ? findProgram('runc', 'crun') : findProgram(wanted)
  if (found !== undefined) return found
  throw new CidfsError(
    'ENOENT',
    `${wanted ?? 'runc or crun'} is not installed; install the package ${basename(wanted ?? 'runc')}`,
  )
}

/** One container, which has this process's standard streams. */
export class Runtime {
  readonly #program: string
  readonly #workspace: Workspace
  #child: ChildProcess | undefined
  #endedBy: NodeJS.Signals | undefined
  #isWaitingToSignal = false

  constructor(program: string, workspace: Workspace) {
    this.#program = program
    this.#workspace = workspace
  }

  get isRunning(): boolean {
    return this.#child !== undefined
  }

  /** Returns the container's exit status. Throws if it never started, after the runtime has said why. */
  async run(spec: unknown, terminal: boolean): Promise<number> {
    const workspace = this.#workspace
    const id = `cidfs-${workspace.id}`
    const state = ['--root', workspace.path('state')]
    writeFileSync(workspace.path('config.json'), JSON.stringify(spec))
    const undo = [this.#program, ...state, 'delete', '--force', id]
    workspace.setUndo(undo)
    // Its input ends when this process does. The next run could be in another user namespace, and lack the right.
    const guard = spawn('/bin/sh', ['-c', 'read -r _; exec "$@"', 'sh', ...undo], {
      stdio: ['pipe', 'ignore', 'ignore'],
      detached: true,
    })
    guard.on('error', () => {})
    const args = [...state, 'run', '--bundle', workspace.dir, '--pid-file', workspace.path('pid'), id]
    // Apart from our process group, or it would get a Ctrl-C twice. systemd's variables are not meant for it.
    const env = { ...process.env, NOTIFY_SOCKET: undefined, LISTEN_FDS: undefined }
    this.#child = spawn(this.#program, args, { stdio: 'inherit', detached: !terminal, env })
    const [status, signal] = (await once(this.#child, 'exit').finally(() => {
      this.#child = undefined
      guard.kill('SIGKILL')
    })) as [number | null, NodeJS.Signals]
    if (this.#pid() === undefined)
      throw new CidfsError('EIO', `${basename(this.#program)} could not start the container`)
    if (status === null) throw new CidfsError('EIO', `${basename(this.#program)} was ended by ${signal}`)
    workspace.setUndo(undefined)
    return this.#endedBy === undefined ? status : statusOfSignal(this.#endedBy)
  }

  /** Linux drops a signal to a container's first process unless that handles it. Here it has its usual effect. */
  async signal(signal: NodeJS.Signals): Promise<void> {
    if (this.#isWaitingToSignal) this.#child?.kill('SIGKILL')
    this.#isWaitingToSignal = true
    while (this.isRunning && this.#pid() === undefined) await sleep(POLL_MS)
    this.#isWaitingToSignal = false
    const pid = this.#pid()
    if (!this.isRunning || pid === undefined) return
    try {
      const isExpected = expects(pid, signal)
      process.kill(pid, isExpected ? signal : 'SIGKILL')
      if (!isExpected) this.#endedBy = signal
    } catch {
      // It has just ended.
    }
  }

  #pid(): number | undefined {
    try {
      return Number(readFileSync(this.#workspace.path('pid'), 'utf8')) || undefined
    } catch {
      return undefined
    }
  }
}

/** Whether a process catches, ignores, blocks or waits for a signal. While it waits, the signal shows as not blocked. */
function expects(pid: number, signal: NodeJS.Signals): boolean {
  const bit = 1n << BigInt(os.signals[signal] - 1)
  const isInAMask = (): boolean => {
    const masks = readFileSync(`/proc/${pid}/status`, 'utf8').matchAll(/^Sig(?:Blk|Ign|Cgt):\s*(\w+)/gm)
    return [...masks].some(([, hex]) => (BigInt(`0x${hex}`) & bit) !== 0n)
  }
  const isWaiting = (): boolean => {
    try {
      return readFileSync(`/proc/${pid}/wchan`, 'utf8').includes('sigtimedwait')
    } catch {
      return false
    }
  }
  return isWaiting() || isInAMask() || isWaiting() || isInAMask()
}
