import { applyProfile, CONFIG_PROFILES } from '../../config/edit.js'
import { defineCommand } from '../command.js'
import { changeConfig } from '../config-file.js'

const NAMES = Object.keys(CONFIG_PROFILES) as (keyof typeof CONFIG_PROFILES)[]

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('name', { choices: NAMES, demandOption: true, describe: 'A way to make CIDs, or to use the network' })
      .example('$0 config profile apply unixfs-v0-2015', 'make CIDs as a default `ipfs add` does'),

  async run({ name }, { out, options }) {
    await changeConfig(options, (document) => applyProfile(document, name))
    out.result([], { profile: name })
  },
})
