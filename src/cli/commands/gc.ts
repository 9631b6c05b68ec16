import { askOwner } from '../../session/owner-methods.js'
import { defineCommand } from '../command.js'
import { formatBytes } from '../output.js'

export const command = defineCommand({
  options: (parser) => parser.example('$0 gc', 'give back the space of deleted files; safe while mounted'),

  async run(_, { out, session }) {
    out.progress('collecting', 0)
    const { removedBlocks, freedBytes, removedVersions } = await askOwner(await session(), 'collect', undefined)
    out.result(`removed ${removedBlocks} blocks, freed ${formatBytes(freedBytes)}`, {
      removedBlocks,
      freedBytes,
      removedVersions,
    })
    if (removedVersions > 0)
      out.note(
        `${removedVersions} old ${removedVersions === 1 ? 'version' : 'versions'} went with it; History.Keep protects recent ones.`,
      )
  },
})
