import { SCHEMAS } from '../../config/settings.js'
import { viewOptions } from '../../operations/describe.js'
import { type Change, type ChangeKind, describeChanges, type StoredChange, withDiff } from '../../operations/diff.js'
import { quoteIfOdd } from '../../unixfs/quote.js'
import { choiceOption, defineCommand } from '../command.js'
import { type Colour, paint, print } from '../lines.js'

const COLOURS: Readonly<Record<ChangeKind, Colour>> = { A: 'green', D: 'red', M: 'yellow', P: 'cyan' }

async function* asLines(changes: AsyncIterable<StoredChange>): AsyncGenerator<string> {
  for await (const { kind, path } of changes) yield `${paint(COLOURS[kind], `${kind}\t${quoteIfOdd(path)}`)}\n`
}

async function* asJson(changes: AsyncIterable<Change>): AsyncGenerator<string> {
  let lead = '{"changes":['
  for await (const change of changes) {
    yield lead + JSON.stringify(change)
    lead = ','
  }
  yield `${lead === ',' ? '' : lead}]}\n`
}

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('old', {
        type: 'string',
        demandOption: true,
        describe: '/ipfs/…, /ipns/…, /mfs/…, /snapshots/… or a CID',
      })
      .positional('new', { type: 'string', demandOption: true, describe: 'The path to compare it with' })
      .option('stat', { type: 'boolean', describe: 'Print only how many changes there are of each kind' })
      .option('attribs', choiceOption(SCHEMAS, 'Compare only the attributes of this schema (default: maximal)'))
      .example('$0 diff /snapshots/1h /mfs', 'what has changed in the last hour')
      .epilogue('A added, D deleted, M content or type changed, P attributes alone changed'),

  async run(args, context) {
    const session = await context.session()
    await withDiff(session, [args.old, args.new], async (changes) => {
      if (!args.stat)
        return print(args.json ? asJson(describeChanges(viewOptions(session), changes)) : asLines(changes))
      const counts = { A: 0, D: 0, M: 0, P: 0 }
      for await (const { kind } of changes) counts[kind]++
      const { A: added, D: deleted, M: modified, P: attributes } = counts
      const line = `${added} added, ${deleted} deleted, ${modified} modified, ${attributes} changed in attributes alone`
      context.out.result(line, { added, deleted, modified, attributes })
    })
  },
})
