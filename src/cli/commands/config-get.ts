import { getKey } from '../../config/edit.js'
import { defineCommand } from '../command.js'
import { configOf, jsonLines } from '../config-file.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('key', { type: 'string', demandOption: true, describe: 'Such as Datastore.StorageMax' })
      .example('$0 config get Mounts', 'a whole section; a key that is not set is null'),

  async run({ key }, { out, options }) {
    const value = getKey(configOf(options), key)
    out.result(typeof value === 'string' ? value : jsonLines(value), value)
  },
})
