import type { ArgumentsCamelCase, Argv } from 'yargs'
import { PROFILES, type ProfileName, SCHEMAS, type Schema } from '../config/settings.js'
import type { Session, SessionOptions } from '../session/session.js'
import { Output } from './output.js'

/** Exit status 2. */
export class UsageError extends Error {}

export interface GlobalArguments {
  repo: string | undefined
  config: string | undefined
  json: boolean | undefined
  quiet: boolean | undefined
  verbose: boolean | undefined
  offline: boolean | undefined
  kubo: string | undefined
  gateway: string[] | undefined
  peer: string[] | undefined
  timeout: string | undefined
}

export interface TreeArguments {
  attribs: Schema | undefined
  profile: ProfileName | undefined
}

export interface DestinationArguments {
  to: string | undefined
  force: boolean | undefined
}

/** Of a flag that is given twice, the last counts. */
const last = <T>(value: T | T[]): T => (Array.isArray(value) ? (value.at(-1) as T) : value)

/** A flag that takes one value. */
export const valueOption = (describe: string) =>
  ({ type: 'string', requiresArg: true, coerce: last<string>, describe }) as const

export const choiceOption = <T extends string>(choices: readonly T[], describe: string) =>
  ({ choices, requiresArg: true, coerce: last<T>, describe }) as const

export function globalOptions(parser: Argv): Argv<GlobalArguments> {
  const options = {
    repo: valueOption('Where data is kept (default: $CIDFS_REPO, else $XDG_DATA_HOME/cidfs)'),
    config: valueOption("A config file to read in place of the repo's, such as Kubo's"),
    json: { type: 'boolean', describe: 'Print results as JSON' },
    quiet: { type: 'boolean', alias: 'q', describe: 'Print no progress, notes or warnings' },
    verbose: { type: 'boolean', alias: 'v', describe: 'Print details for debugging' },
    offline: { type: 'boolean', describe: 'Contact nobody' },
    kubo: valueOption("Use this Kubo: a URL, a multiaddr, a socket or its repo's directory"),
    gateway: { type: 'string', array: true, requiresArg: true, describe: 'Use this trustless gateway (repeatable)' },
    peer: { type: 'string', array: true, requiresArg: true, describe: 'Connect to this multiaddr (repeatable)' },
    timeout: valueOption('How long to wait for a block or a name, such as 30s'),
  } as const
  return parser.options(options).group([...Object.keys(options), 'help', 'version'], 'Options of every command:')
}

/** For commands that make a tree. */
export function treeOptions<A>(parser: Argv<A>, defaultSchema = 'common'): Argv<A & TreeArguments> {
  return parser.options({
    attribs: choiceOption(SCHEMAS, `Which attributes to keep (default: ${defaultSchema})`),
    profile: choiceOption(Object.keys(PROFILES) as ProfileName[], 'How CIDs are made (default: the first)'),
  }) as unknown as Argv<A & TreeArguments>
}

/** For commands that can put their result into /mfs. */
export function destinationOptions<A>(parser: Argv<A>): Argv<A & DestinationArguments> {
  return parser.options({
    to: valueOption('Also put it at this path under /mfs or /ipns/KEY'),
    force: { type: 'boolean', describe: 'Replace what is at --to' },
  }) as unknown as Argv<A & DestinationArguments>
}

export interface Context {
  readonly out: Output
  /** The flags that say which repo and settings to use. */
  readonly options: SessionOptions
  /** Opens the repo on the first call. It is closed when the command ends. */
  session(): Promise<Session>
}

export interface Command<A = GlobalArguments> {
  options(parser: Argv<GlobalArguments>): Argv<A>
  /** Returns false for exit status 1 with nothing more to say. */
  run(args: ArgumentsCamelCase<A>, context: Context): Promise<void> | Promise<boolean>
}

/** Types `run` by what `options` declares. */
export const defineCommand = <A extends GlobalArguments>(command: Command<A>): Command => command as unknown as Command

export async function runCommand(command: Command, args: ArgumentsCamelCase<GlobalArguments>): Promise<void> {
  const { repo, config, offline, kubo, gateway, peer, timeout, attribs, profile } = args as typeof args & TreeArguments
  if (repo === '') throw new UsageError('--repo is empty')
  const options = { repo, config, offline, kubo, gateway, peer, timeout, attribs, profile }
  const out = new Output(args)
  let opening: Promise<Session> | undefined
  const session: Context['session'] = () => {
    opening ??= import('../session/session.js').then(({ Session }) => Session.open(options, out))
    return opening
  }
  try {
    if ((await command.run(args, { out, options, session })) === false) process.exitCode = 1
  } catch (error) {
    // The first failure is the one to report.
    await opening?.then((opened) => opened.close()).catch(() => {})
    throw error
  } finally {
    out.endProgress()
  }
  await (await opening)?.close()
}
