import { generateKey, KEY_TYPES } from '../../names/key-format.js'
import { choiceOption, defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('label', { type: 'string', demandOption: true, describe: 'Its directory will be ipns/LABEL' })
      .option('type', choiceOption(KEY_TYPES, 'The kind of key (default: ed25519)'))
      .example('$0 key gen site', 'make ipns/site, and print its IPNS name'),

  async run({ label, type = 'ed25519' }, { out, session }) {
    const key = await (await session()).names.keys.add(label, generateKey(type))
    out.result(key.name, key)
  },
})
