import { formatCid } from '../../ipld/cid.js'
import { addSnapshot } from '../../operations/snapshot.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('name', { type: 'string', demandOption: true, describe: 'Its name in /snapshots' })
      .positional('path', { type: 'string', describe: 'The tree to keep (default: /mfs)' })
      .example('$0 snapshot add before-upgrade', 'keep all of /mfs as it is now, in constant time'),

  async run({ name, path }, { out, session }) {
    const cid = formatCid(await addSnapshot(await session(), name, path))
    out.result(cid, { name, cid })
  },
})
