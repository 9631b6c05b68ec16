import { formatCid } from '../../ipld/cid.js'
import { importCars } from '../../operations/car.js'
import { defineCommand, destinationOptions, UsageError } from '../command.js'
import { inputOf, sizeOf } from '../transfer.js'

export const command = defineCommand({
  options: (parser) =>
    destinationOptions(parser)
      .positional('files', { type: 'string', array: true, describe: 'CARv1 or CARv2 files; - or none for stdin' })
      .example('$0 car import site.car --to /mfs/site', 'store its blocks, pin its root and print it'),

  async run({ files = [], to, force }, { out, session }) {
    if (files.length === 0 && process.stdin.isTTY) throw new UsageError('name a CAR file, or pipe one in')
    // The parser drops a lone dash from a list.
    const inputs = (files.length === 0 || process.argv.includes('-') ? [...files, '-'] : files).map(inputOf)
    const progress = out.progress('Importing', sizeOf(inputs))
    const summary = await importCars(await session(), inputs, { to, force, progress })
    const roots = summary.roots.map(formatCid)
    out.result(roots, { ...summary, roots })
  },
})
