import { SCHEMAS } from '../../config/settings.js'
import { formatCid } from '../../ipld/cid.js'
import { getLocal } from '../../operations/get.js'
import { tuneForBulkWork } from '../bulk-work.js'
import { choiceOption, defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('path', { type: 'string', demandOption: true, describe: '/ipfs/…, /ipns/…, /mfs/… or a CID' })
      .positional('local', { type: 'string', demandOption: true, describe: 'The file or directory to make' })
      .options({
        attribs: choiceOption(SCHEMAS, 'Which attributes to restore (default: maximal)'),
        'allow-suid': { type: 'boolean', describe: 'Restore setuid and setgid bits, and capabilities' },
        'allow-dev': { type: 'boolean', describe: 'Make device nodes' },
        force: { type: 'boolean', describe: 'Replace files that are in the way' },
      })
      .example('$0 get /mfs/photos photos', 'copy a tree to the local disk, with its attributes'),

  async run({ path, local, attribs, allowSuid, allowDev, force }, { out, session }) {
    tuneForBulkWork({ threads: 2 })
    const options = { attribs, allowSuid, allowDev, force, progress: out.progress('Writing') }
    const written = await getLocal(await session(), path, local, options)
    out.result([], { ...written, cid: formatCid(written.cid) })
  },
})
