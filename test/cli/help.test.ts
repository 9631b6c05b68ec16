import { expect, test } from 'vitest'
import yargs from 'yargs'
import { globalOptions } from '../../src/cli/command.js'
import { COMMANDS } from '../../src/cli/commands.js'
import { sandbox } from '../support/sandbox.js'

function walk(entries, above = []) {
  return entries.flatMap((entry) => {
    const words = [...above, entry.usage.split(' ')[0]]
    return [[words.join(' '), entry], ...walk(entry.commands ?? [], words)]
  })
}

const examplesIn = (help) => help.split(/^Examples:$/m)[1] ?? ''

test.each(walk(COMMANDS))('the help of cidfs %s has an example of it', async (name, entry) => {
  const parser = globalOptions(yargs([]).scriptName('cidfs').wrap(null))
  if (entry.load) (await entry.load()).command.options(parser)
  for (const example of entry.examples ?? []) parser.example(example, '')
  expect(examplesIn(await parser.getHelp())).toContain(`cidfs ${name}`)
})

test.each(['', 'pin remote', 'pin remote ls'])('cidfs %s --help prints its example', async (name) => {
  const { code, stdout } = await sandbox().try([...name.split(' ').filter(Boolean), '--help'])
  expect(code).toBe(0)
  expect(examplesIn(stdout)).toContain(`cidfs ${name}`)
})
