import { formatCid } from '../../ipld/cid.js'
import { restorePath, undoChange } from '../../operations/restore.js'
import { defineCommand, UsageError, valueOption } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('path', { type: 'string', demandOption: true, describe: '/mfs, /ipns/KEY or a path under them' })
      .option('from', valueOption("A snapshot's name, a time, or an age such as 10m"))
      .option('undo', { type: 'boolean', describe: 'Take back the last change of the path, whenever that was' })
      .example('$0 restore /mfs/notes --from 10m', 'as it was ten minutes ago')
      .example('$0 restore /mfs/notes --undo', 'bring it back after rm -rf'),

  async run({ path, from, undo = false }, { out, session }) {
    if (undo === (from !== undefined)) throw new UsageError('restore needs either --from VERSION or --undo')
    const restored = await (from === undefined
      ? undoChange(await session(), path)
      : restorePath(await session(), path, from))
    const cid = restored.cid ? formatCid(restored.cid) : null
    const done = `${cid ? 'Restored from' : 'Removed, since it is not in'} ${restored.from}.`
    out.note(restored.previous ? `${done} The state before is /snapshots/${restored.previous}` : done)
    out.result(cid ?? [], { cid, from: restored.from, previous: restored.previous ?? null })
  },
})
