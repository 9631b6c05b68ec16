import { formatCid } from '../../ipld/cid.js'
import { pushTree } from '../../remote/push.js'
import { withPath } from '../../session/locate.js'
import { defineCommand } from '../command.js'
import { formatBytes } from '../output.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('path', { type: 'string', demandOption: true, describe: '/ipfs/…, /ipns/…, /mfs/… or a CID' })
      .example('$0 push /mfs/site', 'give the site to Kubo, which serves it to the network'),

  async run({ path }, context) {
    const { out } = context
    const session = await context.session()
    const kubo = session.remotes.requireKubo()
    await withPath(session, path, async ({ cid }) => {
      const pushed = await pushTree(kubo, session.dag.store, cid, { onBytes: out.progress('Sending') })
      out.note(`sent ${pushed.sentBlocks} blocks (${formatBytes(pushed.sentBytes)}) to ${kubo.name}`)
      out.result(formatCid(cid), { cid: formatCid(cid), ...pushed })
    })
  },
})
