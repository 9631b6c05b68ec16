import { formatCid } from '../../ipld/cid.js'
import { addLocal } from '../../operations/add.js'
import { tuneForBulkWork } from '../bulk-work.js'
import { defineCommand, destinationOptions, treeOptions, valueOption } from '../command.js'
import { inputOf, sizeOf, skipOption } from '../transfer.js'

export const command = defineCommand({
  options: (parser) =>
    destinationOptions(treeOptions(parser))
      .positional('local', { type: 'string', demandOption: true, describe: 'A file or directory, or - for stdin' })
      .nargs('local', 1)
      .option('mime', valueOption('Store this media type on each file'))
      .option('skip-unsupported', skipOption)
      .example('$0 add photos --to /mfs/photos', 'store a directory, pin it and print its CID')
      .example('$0 add site --attribs minimal', 'with no owners or times, so the CID depends on content alone'),

  async run({ local, to, force, mime, skipUnsupported }, { out, session }) {
    tuneForBulkWork({ threads: 2 })
    const input = inputOf(local)
    const progress = out.progress('Adding', sizeOf([input]))
    const cid = formatCid(await addLocal(await session(), input, { to, force, mime, skipUnsupported, progress }))
    out.result(cid, { cid })
  },
})
