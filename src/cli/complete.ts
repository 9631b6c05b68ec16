// What the shell scripts of `cidfs completion` ask for. It reads the commands' own yargs declarations: yargs's
// completer offers flags where a file name belongs, and formats its answer for $SHELL whichever shell asks.
import yargs, { type Argv } from 'yargs'
import { globalOptions } from './command.js'
import { COMMANDS, type CommandEntry } from './commands.js'

/** What yargs has recorded of the options and positionals. */
interface Declared {
  readonly key: Readonly<Record<string, unknown>>
  readonly hiddenOptions: readonly string[]
  readonly boolean: readonly string[]
  readonly choices: Readonly<Record<string, readonly string[] | undefined>>
}

const declaredBy = (parser: Argv): Declared => (parser as Argv & { getOptions(): Declared }).getOptions()
const withGlobals = () => globalOptions(yargs([]))
const nameOf = ({ usage }: CommandEntry): string => usage.split(' ')[0] as string
const flagName = (word: string): string => word.replace(/^--?/, '')

/** `words` follow `cidfs`, and the last is being typed. Returns a candidate a line; with none, the shell offers files. */
export async function complete(words: readonly string[]): Promise<string> {
  // bash makes three words of --flag=value, and completes the last.
  const typed = words.at(-1) === '=' ? '' : (words.at(-1) ?? '')
  const before = (words.at(-1) === '=' ? words : words.slice(0, -1)).filter((word) => word !== '=')
  const candidates = await candidatesAfter(before, typed)
  return candidates.flatMap((candidate) => (candidate.startsWith(typed) ? `${candidate}\n` : [])).join('')
}

async function candidatesAfter(words: readonly string[], typed: string): Promise<readonly string[]> {
  let subcommands = COMMANDS
  let declared = declaredBy(withGlobals())
  let positionals: string[] = []
  let given = 0
  /** The flag whose value comes next. */
  let waiting: string | undefined
  let takesFlags = true
  for (const word of words) {
    if (waiting !== undefined) waiting = undefined
    else if (word === '--') takesFlags = false
    else if (takesFlags && /^-./.test(word)) {
      const name = flagName(word)
      if (Object.hasOwn(declared.key, name) && !declared.boolean.includes(name)) waiting = name
    } else if (subcommands.length === 0) given++
    else {
      const entry = subcommands.find((candidate) => nameOf(candidate) === word)
      if (entry === undefined) return []
      subcommands = 'commands' in entry ? entry.commands : []
      if ('load' in entry) declared = declaredBy((await entry.load()).command.options(withGlobals()))
      positionals = entry.usage.match(/(?<=[<[])\w+/g) ?? []
    }
  }

  const choicesOf = (name = ''): readonly string[] =>
    (Object.hasOwn(declared.choices, name) && declared.choices[name]) || []
  if (waiting !== undefined) return choicesOf(waiting)
  if (!takesFlags || !typed.startsWith('-')) {
    return subcommands.length > 0
      ? subcommands.filter(({ cedes }) => cedes !== typed).map(nameOf)
      : choicesOf(positionals[given])
  }
  const [flag = '', value] = typed.split('=')
  if (value !== undefined) return choicesOf(flagName(flag)).map((choice) => `${flag}=${choice}`)
  return Object.keys(declared.key).flatMap((name) =>
    name.length > 1 && ![...positionals, ...declared.hiddenOptions].includes(name) ? `--${name}` : [],
  )
}
