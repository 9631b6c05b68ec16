import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) => parser.example('$0 key ls', 'an IPNS name and a label on each line'),

  async run(_, { out, session }) {
    const store = (await session()).names.keys
    const keys = await Promise.all(store.labels().map((label) => store.describe(label)))
    const lines = keys.map(({ name, label }) => `${name} ${label}`)
    out.result(lines, { keys })
  },
})
