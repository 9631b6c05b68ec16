import { disownPin } from '../../images/stored/names.js'
import { formatCid } from '../../ipld/cid.js'
import { fetchTree } from '../../remote/fetch-tree.js'
import { withoutCollection } from '../../repo/verify.js'
import { withPath } from '../../session/locate.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('paths', { type: 'string', array: true, demandOption: true, describe: 'Paths or CIDs' })
      .example('$0 pin add /mfs/site', 'keep the site as it is now'),

  async run({ paths }, context) {
    const session = await context.session()
    const onBytes = context.out.progress('Fetching')
    const pins: string[] = []
    for (const path of paths) {
      await withPath(session, path, async ({ cid }) => {
        await fetchTree(session.dag.store, cid, { onBytes })
        await session.repo.pins.add(cid)
        await disownPin(session.repo, cid)
        // A collection meanwhile could not see what was linked only from blocks still on their way.
        await withoutCollection(session.repo, async () => {
          await fetchTree(session.dag.store, cid)
          await session.repo.blocks.sync()
        })
        pins.push(formatCid(cid))
      })
    }
    context.out.result(pins, { pins })
  },
})
