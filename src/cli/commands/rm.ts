import { parseTarget } from '../../session/locate.js'
import { askOwner } from '../../session/owner-methods.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('path', { type: 'string', demandOption: true, describe: 'A path under /mfs or /ipns/KEY' })
      .example('$0 rm /mfs/old', 'remove a tree in constant time, with all below it'),

  async run({ path }, { out, session }) {
    const target = parseTarget(path)
    await askOwner(await session(), 'remove', target)
    out.result([], { removed: path })
  },
})
