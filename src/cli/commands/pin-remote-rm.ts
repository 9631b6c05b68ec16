import { CidfsError } from '../../errors.js'
import { codecOf, formatCid, multihashOf } from '../../ipld/cid.js'
import { withPath } from '../../session/locate.js'
import { defineCommand } from '../command.js'
import { serviceOption } from '../remote-pins.js'

export const command = defineCommand({
  options: (parser) =>
    serviceOption(parser)
      .positional('path', { type: 'string', demandOption: true, describe: 'A path or a CID' })
      .example('$0 pin remote rm bafy… --service mine', "remove all of the service's pins of that CID"),

  async run({ path, service }, context) {
    const session = await context.session()
    const remote = session.remotes.requirePinService(service)
    const cid = await withPath(session, path, async (found) => found.cid)
    // A service that ignored the filter must not cost the user every pin.
    const pins = (await remote.list({ cid })).filter(
      (pin) => multihashOf(pin.cid) === multihashOf(cid) && codecOf(pin.cid) === codecOf(cid),
    )
    if (pins.length === 0) throw new CidfsError('ENOENT', `${formatCid(cid)} is not pinned at ${service}`)
    for (const { id } of pins) await remote.remove(id)
    context.out.result(formatCid(cid), { unpinned: [formatCid(cid)] })
  },
})
