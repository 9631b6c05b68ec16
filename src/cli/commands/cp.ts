import { formatCid } from '../../ipld/cid.js'
import { reencodeTree } from '../../operations/reencode.js'
import { parseTarget, withPath } from '../../session/locate.js'
import { askOwner } from '../../session/owner-methods.js'
import { loadNode } from '../../unixfs/node.js'
import { defineCommand, treeOptions } from '../command.js'
import { skipOption } from '../transfer.js'

export const command = defineCommand({
  options: (parser) =>
    treeOptions(parser, 'as it is; a schema encodes it anew')
      .positional('path', {
        type: 'string',
        demandOption: true,
        describe: '/ipfs/…, /ipns/…, /mfs/…, kubo:/… or a CID',
      })
      .positional('dest', {
        type: 'string',
        demandOption: true,
        describe: 'Under /mfs or /ipns/KEY. With a final /, inside it',
      })
      .option('force', { type: 'boolean', describe: 'Replace what is there' })
      .option('skip-unsupported', skipOption)
      .example('$0 cp /mfs/site /mfs/backups/site', 'keep a snapshot, in constant time')
      .example('$0 cp kubo:/photos /mfs/', "take a tree from Kubo's own MFS")
      .example('$0 cp /mfs/site /mfs/public --attribs minimal', 'a copy without owners and times'),

  async run({ path, dest, force = false, attribs, profile, skipUnsupported }, context) {
    parseTarget(dest)
    const session = await context.session()
    const cid = await withPath(session, path, async ({ cid: source, names }) => {
      await loadNode(session.dag, source)
      const options = { attribs, skipUnsupported, progress: context.out.progress('Copying') }
      const cid = attribs || profile ? await reencodeTree(session, source, options) : source
      await askOwner(session, 'graft', { ...parseTarget(dest, names.at(-1) ?? formatCid(cid)), cid, replace: force })
      return formatCid(cid)
    })
    context.out.result(cid, { cid })
  },
})
