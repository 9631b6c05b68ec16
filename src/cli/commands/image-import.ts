import { importImage } from '../../operations/image.js'
import { defineCommand, valueOption } from '../command.js'
import { limitsOf, reportUnpacked, unpackingOptions } from '../unpacking.js'

export const command = defineCommand({
  options: (parser) =>
    unpackingOptions(parser)
      .positional('source', {
        type: 'string',
        demandOption: true,
        describe: 'oci:DIR[:TAG], oci-archive:FILE, docker-archive:FILE, docker://HOST/NAME[:TAG|@DIGEST] or a path',
      })
      .option('platform', valueOption("OS/ARCH[/VARIANT], among several images (default: this machine's)"))
      .option('plain-http', { type: 'boolean', describe: 'Reach a registry on another machine without TLS' })
      .example('$0 image import docker://debian:12 --to /mfs/debian', "print the root filesystem's CID")
      .example('$0 image import app.tar --json', "from `docker save`, with the image's config"),

  async run(args, { out, session }) {
    const { source, to, force, attribs, skipUnsupported, platform, plainHttp } = args
    const options = { to, force, attribs, skipUnsupported, platform, plainHttp, ...limitsOf(args) }
    const onStart = (total: number): ((bytes: number) => void) => out.progress('Importing', total)
    reportUnpacked(out, await importImage(await session(), source, { ...options, onStart }))
  },
})
