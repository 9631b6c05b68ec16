import { type Cid, formatCid } from '../../ipld/cid.js'
import { addShare } from '../../operations/share.js'
import { pushTree } from '../../remote/push.js'
import { askSharing, NO_PEER_RUNS } from '../../session/repo-peer.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('paths', { type: 'string', array: true, demandOption: true, describe: 'Paths or CIDs' })
      .example('$0 share add /mfs/photos', 'let anyone fetch the photos as they are now'),

  async run({ paths }, context) {
    const { out } = context
    const session = await context.session()
    const onBytes = out.progress('Fetching')
    const cids: Cid[] = []
    for (const path of paths) cids.push(await addShare(session, path, onBytes))
    let servedBy: 'peer' | 'kubo' | null = (await askSharing(session.repo, 'refresh')) ? 'peer' : null
    const { kubo, usesPeer } = session.remotes
    if (servedBy === null && kubo !== undefined && !usesPeer) {
      for (const cid of cids) await pushTree(kubo, session.dag.store, cid, { onBytes: out.progress('Sending') })
      out.note(`sent to ${kubo.name}, which serves it from now on`)
      servedBy = 'kubo'
    }
    if (servedBy === null) out.note(`shared, but nothing serves it yet: ${NO_PEER_RUNS}`)
    const shared = cids.map(formatCid)
    out.result(shared, { shared, servedBy })
  },
})
