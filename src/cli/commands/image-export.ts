import { exportImage } from '../../operations/image-export.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('image', {
        type: 'string',
        demandOption: true,
        describe: 'A name, /ipfs/…, /ipns/…, /mfs/… or a CID',
      })
      .positional('dest', {
        type: 'string',
        demandOption: true,
        describe: 'oci:DIR[:TAG], oci-archive:FILE[:TAG], docker-archive:FILE[:NAME:TAG] or docker://HOST/NAME[:TAG]',
      })
      .option('plain-http', { type: 'boolean', describe: 'Reach a registry on another machine without TLS' })
      .example('$0 image export mine docker://registry.example/mine:1', "push it, and print the manifest's digest")
      .example('$0 image export mine docker-archive:mine.tar', 'for `docker load`'),

  async run({ image, dest, plainHttp }, { out, session }) {
    const onPhase = out.progress.bind(out)
    const exported = await exportImage(await session(), image, dest, { plainHttp, onPhase })
    out.result(exported.digest, exported)
  },
})
