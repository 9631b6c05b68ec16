import { DRIVERS } from '../../fuse/driver.js'
import { examine } from '../../operations/doctor.js'
import { choiceOption, defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .options({
        driver: choiceOption(DRIVERS, 'Check for a mount with this driver (default: kernel on Linux)'),
        'allow-other': { type: 'boolean', describe: 'Check for a mount that lets other users in' },
      })
      .example('$0 doctor', 'check all that `cidfs mount` needs, and change nothing')
      .example('$0 doctor --allow-other', 'the same, for `cidfs mount --allow-other`'),

  async run({ driver, allowOther }, { out, options }) {
    const checks = await examine({ ...options, driver, allowOther })
    const ok = checks.every(({ status }) => status !== 'problem')
    const width = Math.max(...checks.map(({ name }) => name.length))
    const row = (status: string, name: string, text: string): string =>
      `${status.padEnd('problem'.length)}  ${name.padEnd(width)}  ${text}`
    const lines = checks.flatMap(({ status, name, detail, cure }) => [
      row(status, name, detail),
      ...(cure === undefined ? [] : [row('', '', `cure: ${cure}`)]),
    ])
    out.result(lines, { ok, checks })
    return ok
  },
})
