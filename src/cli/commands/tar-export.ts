import { SCHEMAS } from '../../config/settings.js'
import { exportTar } from '../../operations/tar.js'
import { choiceOption, defineCommand } from '../command.js'
import { exportOptions, runExport } from '../transfer.js'

export const command = defineCommand({
  options: (parser) =>
    exportOptions(parser)
      .option('attribs', choiceOption(SCHEMAS, 'Which attributes to write (default: maximal)'))
      .example('$0 tar export /mfs/site | gzip >site.tar.gz', 'the same tree always gives the same archive'),

  run: ({ path, output, attribs }, { out, session }) =>
    runExport(out, output, async (write) => exportTar(await session(), path, write, { attribs })),
})
