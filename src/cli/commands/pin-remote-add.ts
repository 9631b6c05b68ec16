import { withPath } from '../../session/locate.js'
import { pinAtService } from '../../session/remote-pins.js'
import { defineCommand, valueOption } from '../command.js'
import { printPins, serviceOption } from '../remote-pins.js'

export const command = defineCommand({
  options: (parser) =>
    serviceOption(parser)
      .positional('path', { type: 'string', demandOption: true, describe: '/ipfs/…, /ipns/…, /mfs/… or a CID' })
      .option('name', valueOption("The pin's name at the service"))
      .example('$0 pin remote add /mfs/site --service mine', 'the service fetches it in its own time'),

  async run({ path, service, name }, context) {
    const session = await context.session()
    const remote = session.remotes.requirePinService(service)
    printPins(context.out, [await withPath(session, path, ({ cid }) => pinAtService(session, remote, { cid, name }))])
  },
})
