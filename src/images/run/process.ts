// The process of a container, from the image's config and the user's flags, by Docker's rules.
import { posix } from 'node:path'
import { CidfsError } from '../../errors.js'
import type { StoredConfig } from '../stored/config.js'
import type { RootFiles } from './root-files.js'

const DEFAULT_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin'
const MAX_ID = 2 ** 32 - 2

export interface ProcessOptions {
  /** In place of the image's `Cmd`, and so after its `Entrypoint`. */
  readonly command?: readonly string[] | undefined
  /** In place of the image's, whose `Cmd` then goes too. Empty for none. */
  readonly entrypoint?: string | undefined
  /** `NAME=VALUE`, or a `NAME` whose value is this process's. */
  readonly env?: readonly string[] | undefined
  /** `USER[:GROUP]`, by name or number. */
  readonly user?: string | undefined
  readonly workdir?: string | undefined
  readonly terminal?: boolean | undefined
}

export interface Invocation {
  readonly args: readonly string[]
  readonly env: ReadonlyMap<string, string>
  readonly cwd: string
}

export interface Account {
  readonly uid: number
  readonly gid: number
  readonly additionalGids: readonly number[]
  readonly home: string
}

export function invocationOf({ config }: StoredConfig, options: ProcessOptions): Invocation {
  const { command = [], entrypoint, terminal } = options
  const first = entrypoint === undefined ? (config?.Entrypoint ?? []) : [entrypoint]
  const rest = command.length > 0 || entrypoint !== undefined ? command : (config?.Cmd ?? [])
  const args = [...(first.length === 1 && first[0] === '' ? [] : first), ...rest]
  if (args.length === 0) throw new CidfsError('EINVAL', 'it has no command of its own; give one after --')

  const env = new Map([['PATH', DEFAULT_PATH]])
  if (terminal) env.set('TERM', 'xterm')
  // A bare name in the image must not draw on this process's variables.
  for (const variable of [...(config?.Env ?? []).filter((text) => text.indexOf('=') > 0), ...(options.env ?? [])]) {
    const [, name = '', value = process.env[name]] = /^([^=]*)(?:=(.*))?$/s.exec(variable) ?? []
    if (value !== undefined) env.set(name, value)
  }
  return { args, env, cwd: posix.resolve('/', config?.WorkingDir ?? '', options.workdir ?? '') }
}

/** Looks `USER[:GROUP]` up in the image's own files. A number needs no entry there. */
export async function accountOf(files: RootFiles, text: string): Promise<Account> {
  const [, user, group] = /^([^:]*)(?::(.*))?$/s.exec(text) ?? []
  const rowsOf = async (path: string): Promise<string[][]> =>
    (await files.text(path)).split('\n').map((line) => line.trim().split(':'))
  const [users, groups] = await Promise.all([rowsOf('/etc/passwd'), rowsOf('/etc/group')])
  const find = (rows: string[][], kind: string, file: string, wanted: string): [id: number, row: string[]] => {
    const number = idOf(wanted)
    const row = rows.find(([name, , id]) => (number === undefined ? name === wanted : idOf(id) === number))
    const id = number ?? idOf(row?.[2]) ?? (wanted === 'root' ? 0 : undefined)
    if (id === undefined) throw new CidfsError('ENOENT', `there is no ${kind} ${JSON.stringify(wanted)} in its ${file}`)
    return [id, row ?? []]
  }
  const [uid, [name, , , ownGroup, , home]] = find(users, 'user', '/etc/passwd', user || '0')
  const gid = group ? find(groups, 'group', '/etc/group', group)[0] : (idOf(ownGroup) ?? 0)
  const joined = group || !name ? [] : groups.filter(([, , , members]) => members?.split(',').includes(name))
  // Without its own group among the others, a setgid program could shed a group that is denied something.
  const additionalGids = [...new Set([gid, ...joined.flatMap(([, , id]) => idOf(id) ?? [])])]
  return { uid, gid, additionalGids, home: home || '/' }
}

const idOf = (text = ''): number | undefined =>
  /^\d+$/.test(text) && Number(text) <= MAX_ID ? Number(text) : undefined
