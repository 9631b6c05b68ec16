#!/usr/bin/env node
import { readFileSync } from 'node:fs'
import type { Argv } from 'yargs'
import { errnoOf, messageOf } from '../errors.js'
import { type GlobalArguments, globalOptions, runCommand, UsageError } from './command.js'
import { COMMANDS, type CommandEntry } from './commands.js'
import { oneLine } from './output.js'

const Exit = { failure: 1, usage: 2 } as const
const MAX_HELP_COLUMNS = 110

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

const words = process.argv.slice(2)
if (words.includes('mount') && words.includes('--daemon')) (await import('../serve/background.js')).startSpare()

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

try {
  if (words[0] === '--complete') process.stdout.write(await (await import('./complete.js')).complete(words.slice(1)))
  else await register(parser, COMMANDS).parseAsync()
} catch (error) {
  const isUsage = error instanceof UsageError
  process.stderr.write(`cidfs: ${oneLine(messageOf(error))}${isUsage ? ' (see `cidfs --help`)' : ''}\n`)
  if (!isUsage && error instanceof Error && words.includes('--verbose')) process.stderr.write(`${error.stack}\n`)
  process.exitCode = isUsage ? Exit.usage : Exit.failure
}
