import { askSharing, NO_PEER_RUNS, peerIdentity } from '../../session/repo-peer.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) => parser.example('$0 peer id', 'print what another machine can give to --peer'),

  async run(_, { out, session }) {
    const { repo } = await session()
    const { id } = await peerIdentity(repo)
    const running = await askSharing(repo, 'addresses')
    if (running === undefined) out.note(`it has no address yet: ${NO_PEER_RUNS}`)
    const addresses = running ?? [`/p2p/${id}`]
    out.result(addresses, { id, addresses, running: running !== undefined })
  },
})
