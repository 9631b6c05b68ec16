import { withoutSecrets } from '../../config/edit.js'
import { defineCommand } from '../command.js'
import { configOf, jsonLines } from '../config-file.js'

export const command = defineCommand({
  options: (parser) => parser.example('$0 config show', 'the file, with its secrets hidden'),

  async run(_, { out, options }) {
    const shown = withoutSecrets(configOf(options))
    out.result(jsonLines(shown), shown)
  },
})
