import { askSharing, NO_PEER_RUNS } from '../../session/repo-peer.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) => parser.example('$0 peer ls', 'one address a line'),

  async run(_, { out, session }) {
    const peers = await askSharing((await session()).repo, 'connected')
    if (peers === undefined) out.note(NO_PEER_RUNS)
    out.result(peers?.map(({ address }) => address) ?? [], { peers: peers ?? [] })
  },
})
