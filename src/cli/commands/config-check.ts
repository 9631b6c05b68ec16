import { checkConfig } from '../../config/check.js'
import { CidfsError } from '../../errors.js'
import { defineCommand } from '../command.js'
import { configOf } from '../config-file.js'

export const command = defineCommand({
  options: (parser) => parser.example('$0 config check --config ~/.ipfs/config', "what cidfs makes of Kubo's file"),

  async run(_, { out, options }) {
    const report = checkConfig(configOf(options))
    const lines = [
      ...report.honoured.map((key) => `honoured  ${key}`),
      ...report.kubo.map((key) => `kubo      ${key} (stays with the attached Kubo)`),
      ...report.unknown.map(
        ({ key, suggestion }) => `unknown   ${key}${suggestion ? ` (did you mean ${suggestion}?)` : ''}`,
      ),
    ]
    out.result(lines, report)
    if (report.errors.length > 0) throw new CidfsError('EINVAL', report.errors.join('; '))
  },
})
