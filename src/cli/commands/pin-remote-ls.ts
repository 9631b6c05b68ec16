import { defineCommand } from '../command.js'
import { printPins, serviceOption } from '../remote-pins.js'

export const command = defineCommand({
  options: (parser) =>
    serviceOption(parser).example('$0 pin remote ls --service mine', 'a CID, its state and its name'),

  async run({ service }, { out, session }) {
    printPins(out, await (await session()).remotes.requirePinService(service).list({}))
  },
})
