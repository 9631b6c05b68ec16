import { importTar } from '../../operations/tar.js'
import { tuneForBulkWork } from '../bulk-work.js'
import { defineCommand } from '../command.js'
import { sizeOf, withInput } from '../transfer.js'
import { limitsOf, reportUnpacked, unpackingOptions } from '../unpacking.js'

export const command = defineCommand({
  options: (parser) =>
    unpackingOptions(parser)
      .positional('file', {
        type: 'string',
        demandOption: true,
        describe: 'Plain, gzip, zstd, xz or bzip2; - for stdin',
      })
      .nargs('file', 1)
      .example('$0 tar import rootfs.tar.gz --to /mfs/rootfs', 'store the tree, pin it and print its CID')
      .example('git archive HEAD | $0 tar import -', 'from a pipe'),

  async run(args, { out, session }) {
    tuneForBulkWork({ threads: 1 })
    const { file, to, force, attribs, skipUnsupported } = args
    const options = { to, force, attribs, skipUnsupported, ...limitsOf(args) }
    const unpacked = await withInput(file, async (input) =>
      importTar(await session(), input, { ...options, progress: out.progress('Importing', sizeOf([input])) }),
    )
    reportUnpacked(out, unpacked)
  },
})
