import { listShares } from '../../operations/share.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) => parser.example('$0 share ls', 'one CID a line; --json adds the paths and times'),

  async run(_, { out, session }) {
    const shares = listShares(await session())
    out.result(
      shares.map(({ cid }) => cid),
      { shares },
    )
  },
})
