import { logOfPath } from '../../operations/log.js'
import { defineCommand, UsageError, valueOption } from '../command.js'
import { paint, printRows } from '../lines.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('path', { type: 'string', describe: 'A path under /mfs or /ipns/KEY (default: /mfs)' })
      .option('limit', { ...valueOption('List only the newest few'), alias: 'n' })
      .option('full', { type: 'boolean', describe: 'Say what changed in every version, and not only the newest 200' })
      .example('$0 log /mfs/notes.txt', 'when the file changed, and its CID each time'),

  async run({ path, limit, full, json }, { out, session }) {
    if (limit !== undefined && !/^[1-9]\d*$/.test(limit)) throw new UsageError('--limit takes a whole number above 0')
    const versions = await logOfPath(await session(), path, { limit: limit ? Number(limit) : undefined, full })
    if (json) out.result([], { versions })
    else await printRows(versions.map(({ time, cid, summary }) => [paint('yellow', time), cid ?? '-', summary]))
  },
})
