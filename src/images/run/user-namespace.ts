// Running without root: the whole command starts again as the root of a user namespace.
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { accessSync, constants, readFileSync, writeFileSync } from 'node:fs'
import { userInfo } from 'node:os'
import type { Duplex } from 'node:stream'
import { promisify } from 'node:util'
import { currentUser } from '../../attribs/attributes.js'
import { CidfsError, messageOf } from '../../errors.js'
import { readIfPresent } from '../../repo/durable-file.js'
import { FORWARDED_SIGNALS, findProgram, statusOfSignal } from './runtime.js'

const ALL_IDS = 2 ** 32 - 1
const MAP_TIMEOUT_MS = 20_000
/** Reports on descriptor 3 that it is in the namespace, and waits there for its ids. */
const HANDSHAKE = 'echo >&3; read -r _ <&3 && exec "$@" 3>&-'

/** The owners that this process's user namespace has. */
export interface IdSpace {
  readonly isNested: boolean
  /** Whether there is only root. */
  readonly isSingle: boolean
  hasUser(uid: number): boolean
  hasGroup(gid: number): boolean
}

export function currentIdSpace(): IdSpace {
  const rangesIn = (file: string): { first: number; count: number }[] =>
    (readIfPresent(`/proc/self/${file}`)?.toString() ?? `0 0 ${ALL_IDS}`)
      .trim()
      .split('\n')
      .map((line) => line.trim().split(/\s+/).map(Number))
      .map(([first = 0, , count = 0]) => ({ first, count }))
  const [users, groups] = [rangesIn('uid_map'), rangesIn('gid_map')]
  const has = (ranges: typeof users) => (id: number) =>
    ranges.some(({ first, count }) => id >= first && id < first + count)
  const total = users.reduce((sum, { count }) => sum + count, 0)
  return { isNested: total < ALL_IDS, isSingle: total === 1, hasUser: has(users), hasGroup: has(groups) }
}

const missing = (what: string): CidfsError => new CidfsError('EPERM', `running a container without root needs ${what}`)

const noNamespaces = (reason: string): CidfsError =>
  missing(
    `user namespaces, which this system refuses (${reason}); see the sysctls user.max_user_namespaces, ` +
      'kernel.unprivileged_userns_clone and kernel.apparmor_restrict_unprivileged_userns, or use sudo',
  )

/** Runs a command as root in a new user namespace, with this process's streams and signals. Returns its exit status. */
export async function runInUserNamespace(
  command: readonly string[],
  env: NodeJS.ProcessEnv,
  terminal: boolean,
): Promise<number> {
  try {
    accessSync('/dev/fuse', constants.R_OK | constants.W_OK)
  } catch {
    throw missing('to read and write /dev/fuse; `cidfs doctor` gives the cure')
  }
  const [unshare, setpriv] = [findProgram('unshare'), findProgram('setpriv')]
  if (unshare === undefined || setpriv === undefined)
    throw missing('unshare and setpriv; install the package util-linux')
  await promisify(execFile)(unshare, ['--user', '--map-root-user', '--mount', '/bin/sh', '-c', ':'], {
    timeout: MAP_TIMEOUT_MS,
  }).catch((error) => {
    throw noNamespaces(messageOf(error).trim().split('\n').at(-1) as string)
  })

  const args = ['--user', '/bin/sh', '-c', HANDSHAKE, 'sh', setpriv, '--pdeathsig', 'KILL', ...command]
  const child = spawn(unshare, args, { stdio: ['inherit', 'inherit', 'inherit', 'pipe'], detached: !terminal, env })
  const exited = once(child, 'exit') as Promise<[number | null, NodeJS.Signals]>
  const channel = (child.stdio[3] as Duplex).on('error', () => {})
  const forward = (signal: NodeJS.Signals): void => void child.kill(signal)
  for (const signal of FORWARDED_SIGNALS) process.on(signal, forward)
  try {
    if (await Promise.race([once(channel, 'data').then(() => true), exited.then(() => false)])) {
      await mapIds(child.pid as number)
      channel.end('\n')
    }
    const [status, signal] = await exited
    return status ?? statusOfSignal(signal)
  } finally {
    channel.destroy()
    for (const signal of FORWARDED_SIGNALS) process.off(signal, forward)
  }
}

/** Root is the user. The ids from 1 up are the user's subordinate ones, if there are any. */
async function mapIds(pid: number): Promise<void> {
  const { uid, gid } = currentUser()
  const maps = [
    { own: uid, file: 'uid_map', helper: findProgram('newuidmap'), range: subordinateRange('/etc/subuid') },
    { own: gid, file: 'gid_map', helper: findProgram('newgidmap'), range: subordinateRange('/etc/subgid') },
  ]
  const hasRanges = maps.every(({ helper, range }) => helper && range)
  try {
    if (!hasRanges) writeFileSync(`/proc/${pid}/setgroups`, 'deny')
    for (const { own, file, helper = '', range = [] } of maps) {
      if (hasRanges)
        await promisify(execFile)(helper, [pid, 0, own, 1, 1, ...range].map(String), { timeout: MAP_TIMEOUT_MS })
      else writeFileSync(`/proc/${pid}/${file}`, `0 ${own} 1`)
    }
  } catch (error) {
    throw missing(`ids for its user namespace (${messageOf(error).trim().split('\n').at(-1)})`)
  }
}

/** The first id and the count. */
function subordinateRange(file: string): string[] | undefined {
  const owners = [String(currentUser().uid)]
  try {
    const rows = readFileSync(file, 'utf8')
      .split('\n')
      .map((line) => line.trim().split(':'))
    owners.push(userInfo().username)
    return rows.find((row) => row.length === 3 && owners.includes(row[0] as string))?.slice(1)
  } catch {
    // There is no such file, or the user has no account, without which newuidmap does nothing.
    return undefined
  }
}
