import { createReadStream } from 'node:fs'
import { CidfsError, during } from '../../errors.js'
import { parseKey } from '../../names/key-format.js'
import { defineCommand } from '../command.js'

const MAX_KEY_BYTES = 64 * 1024

async function readKey(file: string): Promise<Buffer> {
  try {
    const chunks: Buffer[] = await createReadStream(file, { end: MAX_KEY_BYTES }).toArray()
    const bytes = Buffer.concat(chunks)
    if (bytes.length > MAX_KEY_BYTES) throw new CidfsError('EFBIG', 'it is too large to be a key')
    return parseKey(bytes)
  } catch (error) {
    throw during(`cannot import ${file}`, error)
  }
}

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('label', { type: 'string', demandOption: true, describe: 'Its directory will be ipns/LABEL' })
      .positional('file', { type: 'string', demandOption: true, describe: 'From `ipfs key export`, in either format' })
      .example('$0 key import site site.key', 'take over a key from Kubo'),

  async run({ label, file }, { out, session }) {
    const bytes = await readKey(file)
    const key = await (await session()).names.keys.add(label, bytes)
    out.result(key.name, key)
  },
})
