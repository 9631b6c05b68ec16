import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) => parser.example('$0 key ls', 'an IPNS name and a label on each line'),

  async run(_, { out, session }) {
    const store = (await session()).names.keys
    const described = await Promise.allSettled(store.labels().map((label) => store.describe(label)))
    const keys = described.flatMap((each) => (each.status === 'fulfilled' ? each.value : []))
    const lines = keys.map(({ name, label }) => `${name} ${label}`)
    out.result(lines, { keys })
    for (const each of described) if (each.status === 'rejected') throw each.reason
  },
})
