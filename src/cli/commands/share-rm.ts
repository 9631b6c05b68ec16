import { removeShares } from '../../operations/share.js'
import { askSharing } from '../../session/repo-peer.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('paths', {
        type: 'string',
        array: true,
        demandOption: true,
        describe: 'CIDs, or the paths that were shared',
      })
      .example('$0 share rm /mfs/photos', 'stop offering every version that was shared by this path'),

  async run({ paths }, context) {
    const session = await context.session()
    const removed: string[] = []
    for (const path of paths) removed.push(...(await removeShares(session, path)))
    await askSharing(session.repo, 'refresh')
    const { kubo, usesPeer } = session.remotes
    if (kubo !== undefined && !usesPeer) {
      context.out.note(`${kubo.name} serves what it was sent until \`ipfs pin rm\` and \`ipfs repo gc\``)
    }
    context.out.result(removed, { removed })
  },
})
