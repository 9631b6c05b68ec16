import { writeFile } from 'node:fs/promises'
import { CidfsError, during, errnoOf } from '../../errors.js'
import { keyToPem } from '../../names/key-format.js'
import { choiceOption, defineCommand, valueOption } from '../command.js'

const FORMATS = ['libp2p-protobuf-cleartext', 'pem-pkcs8-cleartext'] as const

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('label', { type: 'string', demandOption: true, describe: 'The key to export' })
      .option('output', { ...valueOption('A new file (default: LABEL.key or LABEL.pem)'), alias: 'o' })
      .option('format', choiceOption(FORMATS, `As in Kubo (default: ${FORMATS[0]})`))
      .example('$0 key export site', 'write site.key, for `ipfs key import`'),

  async run({ label, output, format }, { out, session }) {
    const key = await (await session()).names.keys.privateKey(label)
    const isPem = format === 'pem-pkcs8-cleartext'
    const file = output ?? `${label}.${isPem ? 'pem' : 'key'}`
    // Only a new file is sure to be unreadable by others, and to be no other key's only copy.
    await writeFile(file, isPem ? keyToPem(key) : key, { flag: 'wx', mode: 0o600, flush: true }).catch((error) => {
      if (errnoOf(error) !== 'EEXIST') throw during(`cannot write ${file}`, error)
      throw new CidfsError('EEXIST', `${file} already exists; name a new file with -o`)
    })
    out.result(file, { label, file })
  },
})
