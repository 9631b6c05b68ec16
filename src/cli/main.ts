import { readFileSync } from 'node:fs'
import type { Argv } from 'yargs'
import { CidfsError, errnoOf, messageOf } from '../errors.js'
import { type GlobalArguments, globalOptions, runCommand, UsageError } from './command.js'
import { COMMANDS, type CommandEntry } from './commands.js'
import { oneLine } from './output.js'
import { faultOfNativeCode, faultOfPlatform } from './platform.js'

const Exit = { failure: 1, usage: 2 } as const
const MAX_HELP_COLUMNS = 110

interface YargsInsides {
  getInternalMethods(): { getUsageInstance(): { cacheHelpMessage(): void } }
}

function register(parser: Argv<GlobalArguments>, entries: readonly CommandEntry[]): Argv<GlobalArguments> {
  for (const entry of entries) {
    if ('commands' in entry) {
      parser.command(entry.usage, entry.summary, (group) => {
        for (const example of entry.examples) group.example(example, '')
        return register(group, entry.commands).demandCommand(1, `${entry.usage} needs a subcommand`)
      })
    } else {
      parser.command(
        entry.usage,
        entry.summary,
        async (builder) => (await entry.load()).command.options(builder),
        async (args) => runCommand((await entry.load()).command, args),
      )
    }
  }
  return parser
}

// A reader that stops early, as `head` does, is no failure worth a message.
process.stdout.on('error', (error) => {
  if (errnoOf(error) !== 'EPIPE') process.stderr.write(`cidfs: cannot write the output: ${oneLine(messageOf(error))}\n`)
  process.exit(Exit.failure)
})
process.stderr.on('error', () => {})

async function parse(words: readonly string[]): Promise<void> {
  const { default: yargs } = await import('yargs')
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')) as {
    version: string
  }
  const parser = globalOptions(yargs(words))
    .scriptName('cidfs')
    .usage('Use IPFS as files.\n\nUsage: $0 COMMAND [options]')
    .parserConfiguration({ 'greedy-arrays': false, 'parse-positional-numbers': false, 'dot-notation': false })
    .detectLocale(false)
    .version(version)
    .alias('help', 'h')
    .example('$0 mount mnt --daemon', 'mount ipfs/, ipns/ and mfs/ under ./mnt')
    .example('$0 add photos --to /mfs/photos', 'store a directory and print its CID')
    .demandCommand(1, 'a command is needed')
    .recommendCommands()
    .strict()
    .wrap(Math.min(MAX_HELP_COLUMNS, process.stdout.columns || MAX_HELP_COLUMNS))
    .fail((message, error) => {
      throw message && !(error instanceof UsageError) ? new UsageError(message.replace(/\s*\n\s*/g, ' ')) : error
    })

  // yargs lays out a command's help before each run, to show it on a failure. We never do.
  ;(parser as unknown as YargsInsides).getInternalMethods().getUsageInstance().cacheHelpMessage = () => {}
  await register(parser, COMMANDS).parseAsync()
}

const words = process.argv.slice(2)
/** What follows `--` belongs to another program. */
const ownWords = words.includes('--') ? words.slice(0, words.indexOf('--')) : words
const isFromMount =
  ownWords[2] === '-o' && !COMMANDS.some(({ usage }) => usage.split(' ')[0] === words[0]) && !words[0]?.startsWith('-')

async function main(): Promise<void> {
  const fault = faultOfPlatform(process.platform, process.versions.node)
  if (fault !== undefined) throw new CidfsError('ENOTSUP', fault)
  if (words[0] === '--complete') {
    process.stdout.write(await (await import('./complete.js')).complete(words.slice(1)))
    return
  }
  if (isFromMount || (ownWords.includes('mount') && ownWords.includes('--daemon'))) {
    ;(await import('../serve/spare.js')).startSpare()
  }
  const meant = isFromMount ? await (await import('./mount-helper.js')).wordsOfMount(words) : words
  if (meant !== undefined) await parse(meant)
}

function report(error: unknown): void {
  const isUsage = error instanceof UsageError
  const message = (isUsage || error instanceof CidfsError ? undefined : faultOfNativeCode()) ?? messageOf(error)
  const hint = isUsage ? ` (see \`cidfs ${isFromMount ? 'mount ' : ''}--help\`)` : ''
  process.stderr.write(`cidfs: ${oneLine(message)}${hint}\n`)
  const isVerbose = ownWords.includes('--verbose') || ownWords.includes('-v')
  if (!isUsage && error instanceof Error && isVerbose) process.stderr.write(`${error.stack}\n`)
  process.exitCode = isUsage ? Exit.usage : Exit.failure
}

export const ended = main().catch(report)
