import { parseListenAddress } from '../../config/address.js'
import { outliveFaults } from '../../serve/faults.js'
import { defineCommand, UsageError, valueOption } from '../command.js'

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const

export const command = defineCommand({
  options: (parser) =>
    parser
      .option('listen', valueOption('HOST:PORT; port 0 takes a free one (default: Addresses.Gateway, 127.0.0.1:8080)'))
      .example('$0 serve', 'browse http://localhost:8080/ipfs/CID')
      .example('$0 serve --listen 0.0.0.0:8080 --offline', "let other machines read this repo's blocks"),

  async run(args, { out, session }) {
    const listen = args.listen === undefined ? undefined : parseListenAddress(args.listen)
    if (args.listen !== undefined && listen === undefined) {
      throw new UsageError(`--listen must be HOST:PORT, such as 127.0.0.1:8080, not ${JSON.stringify(args.listen)}`)
    }
    const { openGateway } = await import('../../serve/gateway-server.js')
    const gateway = await openGateway(await session(), listen)
    const stopped = new Promise((resolve) => {
      for (const signal of SIGNALS) process.once(signal, resolve)
    })
    out.note('Serving /ipfs and /ipns, read-only; Ctrl-C stops.')
    out.result(gateway.url, { url: gateway.url, pid: process.pid })
    out.becomeLog()
    outliveFaults(out, async () => {})
    await stopped
    await gateway.close()
  },
})
