import { CidfsError } from '../../errors.js'
import { forgetImports } from '../../images/stored/names.js'
import { formatCid, tryParseCid } from '../../ipld/cid.js'
import { withPath } from '../../session/locate.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('paths', { type: 'string', array: true, demandOption: true, describe: 'Paths or CIDs' })
      .example('$0 pin rm $($0 pin ls)', 'unpin everything'),

  async run({ paths }, context) {
    const session = await context.session()
    const unpinned: string[] = []
    for (const path of paths) {
      // A bare CID takes no lease, for which a full disk may have no room.
      const cid = tryParseCid(path) ?? (await withPath(session, path, async (found) => found.cid))
      const names = await forgetImports(session.repo, cid)
      if (names.length > 0) context.out.note(`Removed the image ${names.join(', ')} with it.`)
      if (!(await session.repo.pins.remove(cid)) && names.length === 0) {
        throw new CidfsError('ENOENT', `${formatCid(cid)} is not pinned; \`cidfs pin ls\` lists what is`)
      }
      unpinned.push(formatCid(cid))
    }
    context.out.result(unpinned, { unpinned })
  },
})
