import { removeSnapshot } from '../../operations/snapshot.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('name', { type: 'string', demandOption: true, describe: 'A name from `cidfs snapshot ls`' })
      .example('$0 snapshot rm before-upgrade', 'its space comes back with the next gc'),

  async run({ name }, { out, session }) {
    await removeSnapshot(await session(), name)
    out.result([], { removed: name })
  },
})
