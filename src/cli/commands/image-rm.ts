import { findImage, noSuchImage, removeImage } from '../../images/stored/names.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('names', { type: 'string', array: true, demandOption: true, describe: 'As `image ls` lists them' })
      .example('$0 image rm debian:12 && $0 gc', 'free the space that only this image takes'),

  async run({ names }, { out, session }) {
    const { repo } = await session()
    const images = names.map((name) => {
      const image = findImage(repo, name)
      if (image === undefined) throw noSuchImage(name)
      return [image.name, image] as const
    })
    const byName = new Map(images)
    for (const image of byName.values()) await removeImage(repo, image)
    out.result([...byName.keys()], { removed: [...byName.keys()] })
  },
})
