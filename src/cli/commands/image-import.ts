import { importImage } from '../../operations/image.js'
import { tuneForBulkWork } from '../bulk-work.js'
import { defineCommand, valueOption } from '../command.js'
import { limitsOf, reportUnpacked, unpackingOptions } from '../unpacking.js'

export const command = defineCommand({
  options: (parser) =>
    unpackingOptions(parser)
      .positional('source', {
        type: 'string',
        demandOption: true,
        describe:
          'A reference such as debian:12, a path, - for stdin, oci:DIR[:TAG], oci-archive:FILE, docker-archive:FILE, ' +
          'docker://HOST/NAME[:TAG|@DIGEST], docker-daemon:NAME or containers-storage:NAME',
      })
      .nargs('source', 1)
      .option('name', valueOption('Store the image under this name (default: its reference)'))
      .option('platform', valueOption("OS/ARCH[/VARIANT], among several images (default: this machine's)"))
      .option('plain-http', { type: 'boolean', describe: 'Reach a registry on another machine without TLS' })
      .option('accept-wrong-diff-id', {
        type: 'boolean',
        describe: "Take a layer that does not match the config's diff_id",
      })
      .example('$0 image import debian:12', "store the image, and print the root filesystem's CID")
      .example('$0 image import app.tar --json', "from `docker save`, with the image's config"),

  async run(args, { out, session }) {
    tuneForBulkWork({ threads: 1 })
    const { source, to, force, attribs, skipUnsupported, platform, plainHttp, name, acceptWrongDiffId } = args
    const options = {
      to,
      force,
      attribs,
      skipUnsupported,
      platform,
      plainHttp,
      name,
      acceptWrongDiffId,
      ...limitsOf(args),
    }
    const onStart = (total: number): ((bytes: number) => void) => out.progress('Importing', total)
    const imported = await importImage(await session(), source, { ...options, onStart })
    out.note(`Stored ${imported.name} as /ipfs/${imported.image}`)
    reportUnpacked(out, imported)
  },
})
