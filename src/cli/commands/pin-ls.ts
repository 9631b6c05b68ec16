import { formatCid } from '../../ipld/cid.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) => parser.example('$0 pin ls', 'one CID a line'),

  async run(_, { out, session }) {
    const pins = (await session()).repo.pins.list().map(formatCid)
    out.result(pins, { pins })
  },
})
