import { formatMode } from '../../attribs/mode-text.js'
import { SCHEMAS } from '../../config/settings.js'
import { formatCid } from '../../ipld/cid.js'
import { listPath, type Row } from '../../operations/ls.js'
import { nameToText } from '../../unixfs/name.js'
import { quoteIfOdd } from '../../unixfs/quote.js'
import { choiceOption, defineCommand } from '../command.js'
import { print } from '../lines.js'

const UNREADABLE = ['??????????', '?', '?', '?', '?', '?']

function columnsOf({ facts }: Row): string[] {
  if (facts === undefined) return UNREADABLE
  const { type, mode, nlink, uid, gid, size, major, minor, mtime } = facts
  const time = new Date(mtime.secs * 1000).toJSON()?.replace('.000', '') ?? `@${mtime.secs}`
  return [formatMode(type, mode), nlink, uid, gid, major === undefined ? size : `${major},${minor}`, time].map(String)
}

function* longLines(rows: readonly Row[]): Generator<string> {
  const table = rows.map(columnsOf)
  const widths = UNREADABLE.map((_, at) => table.reduce((most, columns) => Math.max(most, columns[at]?.length ?? 0), 0))
  for (const [index, { name, target }] of rows.entries()) {
    const columns = table[index]?.map((column, at) => column.padStart(widths[at] as number)).join(' ')
    yield `${columns} ${quoteIfOdd(name)}${target === undefined ? '' : ` -> ${quoteIfOdd(target)}`}\n`
  }
}

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('path', {
        type: 'string',
        demandOption: true,
        describe: '/ipfs/…, /ipns/…, /mfs/…, /snapshots/… or a CID',
      })
      .option('long', { type: 'boolean', alias: 'l', describe: 'Show mode, links, owner, group, size and time too' })
      .option('attribs', choiceOption(SCHEMAS, 'Show it as a mount with this schema would (default: maximal)'))
      .example('$0 ls -l /snapshots/1h/notes', 'what /mfs/notes held an hour ago'),

  async run({ path, long = false, json }, { out, session }) {
    const rows = await listPath(await session(), path, long)
    if (json) {
      out.result([], {
        entries: rows.map(({ name, cid, facts }) => ({ name: nameToText(name), cid: formatCid(cid), ...facts })),
      })
    } else await print(long ? longLines(rows) : rows.map(({ name }) => `${quoteIfOdd(name)}\n`))
    return !long || rows.every(({ facts }) => facts !== undefined)
  },
})
