import { getKey, setKey } from '../../config/edit.js'
import { defineCommand } from '../command.js'
import { changeConfig } from '../config-file.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('key', { type: 'string', demandOption: true, describe: 'Such as Datastore.StorageMax' })
      .positional('value', { type: 'string', demandOption: true, describe: 'Text or JSON; null for the default' })
      .example('$0 config set Datastore.StorageMax 50GB', 'it counts from the next command or mount'),

  async run({ key, value }, { out, options }) {
    const changed = await changeConfig(options, (document) => setKey(document, key, value))
    out.result([], { key, value: getKey(changed, key) })
  },
})
