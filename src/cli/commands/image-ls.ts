import { listImages } from '../../images/stored/names.js'
import { formatCid } from '../../ipld/cid.js'
import { defineCommand } from '../command.js'
import { formatBytes } from '../output.js'

export const command = defineCommand({
  options: (parser) => parser.example('$0 image ls', 'name, CID, platform and size, a line each'),

  async run(_, { out, session }) {
    const images = listImages((await session()).repo).map(({ name, cid, note: { rootfs, platform, size } }) => {
      return { name, cid: formatCid(cid), rootfs, platform, size }
    })
    const width = images.reduce((widest, { name }) => Math.max(widest, name.length), 0)
    const lines = images.map(
      ({ name, cid, platform, size }) => `${name.padEnd(width)}  ${cid}  ${platform}  ${formatBytes(size)}`,
    )
    out.result(lines, { images })
  },
})
