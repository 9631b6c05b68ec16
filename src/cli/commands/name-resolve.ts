import { LOCAL_KEY } from '../../names/keystore.js'
import { resolveName } from '../../session/locate.js'
import { nameToText } from '../../unixfs/name.js'
import { parsePath } from '../../unixfs/path.js'
import { defineCommand, UsageError } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('name', { type: 'string', default: LOCAL_KEY, describe: 'A key, an IPNS name or a domain' })
      .example('$0 name resolve docs.ipfs.tech', 'print the path under /ipfs'),

  async run({ name }, { out, session }) {
    const parsed = parsePath(/^(\/|ip[fn]s:)/i.test(name) ? name : `/ipns/${name}`)
    if (parsed.namespace !== 'ipns') throw new UsageError(`${name} is not a name`)
    const resolution = await resolveName(await session(), parsed.name)
    const path = [resolution.path, ...parsed.names.map(nameToText)].join('/')
    out.result(path, { path, ttlSeconds: Math.floor(resolution.ttlMs / 1000) })
  },
})
