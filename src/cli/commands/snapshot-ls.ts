import { formatBytes } from '../../config/units.js'
import { describeSnapshots } from '../../operations/snapshot.js'
import { nameFromText } from '../../unixfs/name.js'
import { quoteIfOdd } from '../../unixfs/quote.js'
import { defineCommand } from '../command.js'
import { printRows } from '../lines.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .option('size', {
        type: 'boolean',
        describe: 'Add the space that each alone holds, which takes reading the repo',
      })
      .example('$0 snapshot ls --size', 'what removing each one would free'),

  async run({ size = false, json }, { out, session }) {
    const snapshots = await describeSnapshots(await session(), size)
    if (json) return out.result([], { snapshots })
    await printRows(
      snapshots.map(({ name, time, cid, bytes }) => [
        quoteIfOdd(nameFromText(name)),
        time,
        cid,
        ...(bytes === undefined ? [] : [formatBytes(bytes)]),
      ]),
    )
  },
})
