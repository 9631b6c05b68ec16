import { CidfsError } from '../../errors.js'
import { LOCAL_KEY } from '../../names/keystore.js'
import { askOwner } from '../../session/owner-methods.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('label', { type: 'string', demandOption: true, describe: 'The key to remove, with its directory' })
      .option('force', { type: 'boolean', describe: `Allow removing ${LOCAL_KEY}, which is then made anew` })
      .example('$0 key rm site', 'nobody can publish under its name again'),

  async run({ label, force }, { out, session }) {
    if (label === LOCAL_KEY && !force) throw new CidfsError('EPERM', `${label} is the default key; --force removes it`)
    const was = await askOwner(await session(), 'removeKey', label)
    if (was !== null) out.note(`ipns/${label} was ${was}, which stays until the next gc`)
    out.result([], { removed: label, previous: was })
  },
})
