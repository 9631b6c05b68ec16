// Running the system's programs from a process that serves a mount.
import { type ChildProcess, type StdioOptions, spawn } from 'node:child_process'
import { once } from 'node:events'
import { delimiter, isAbsolute } from 'node:path'
import { text } from 'node:stream/consumers'
import { isWithin, readMountTable, repoOf } from './mount-table.js'

/** mount(8) and cron give their children little or no $PATH. The first is where NixOS keeps setuid programs. */
const SYSTEM_FOLDERS = ['/run/wrappers/bin', '/usr/bin', '/bin', '/usr/sbin', '/sbin']
/** The shell's exit status when there is no such program. */
export const NOT_FOUND = 127

/** $PATH without its folders in cidfs mounts, whose server may be stopped, and then the system's folders. */
export function searchPath(): string {
  const mounts = process.platform === 'linux' ? readMountTable().filter(repoOf) : []
  const isSafe = (folder: string): boolean =>
    isAbsolute(folder) && !mounts.some(({ directory }) => isWithin(folder, directory))
  return [...(process.env.PATH ?? '').split(delimiter).filter(isSafe), ...SYSTEM_FOLDERS].join(delimiter)
}

/**
 * `spawn` holds this thread until the child has found its program, and only this thread can answer a search that leads
 * into the mount. So a shell searches. The arguments reach the program as they are.
 */
export function startProgram(
  [program, ...args]: readonly [string, ...string[]],
  stdio: StdioOptions,
  variables: Readonly<Record<string, string>> = {},
): ChildProcess {
  const env = { ...process.env, PATH: searchPath(), LC_ALL: 'C', ...variables }
  return spawn('/bin/sh', ['-c', 'exec "$0" "$@"', program, ...args], { cwd: '/', env, stdio })
}

export interface Outcome {
  /** Undefined if the time ran out. */
  readonly status: number | undefined
  /** The first line of stderr. */
  readonly complaint: string
}

/** A program that is still running after `patienceMs` is killed and not waited for, as it may be stuck in the kernel. */
export async function runProgram(
  command: readonly [string, ...string[]],
  patienceMs: number,
  input?: Buffer,
): Promise<Outcome> {
  const child = startProgram(command, [input ? 'pipe' : 'ignore', 'ignore', 'pipe'])
  child.stdin?.on('error', () => {}).end(input)
  const stderr = child.stderr ? text(child.stderr).catch(() => '') : ''
  const signal = AbortSignal.timeout(patienceMs)
  try {
    const [status] = (await once(child, 'close', { signal })) as [number | null]
    return { status: status ?? 1, complaint: (await stderr).trim().split('\n')[0] ?? '' }
  } catch (error) {
    if (!signal.aborted) throw error
    child.kill('SIGKILL')
    child.stderr?.destroy()
    child.unref()
    return { status: undefined, complaint: `${command[0]} did not end in ${patienceMs / 1000} s` }
  }
}
