import { pipeline } from 'node:stream/promises'
import { specialTypeOf, TYPE_NAMES } from '../../attribs/schema.js'
import { parseSize, SIZE_FORM } from '../../config/units.js'
import { CidfsError } from '../../errors.js'
import { withPath } from '../../session/locate.js'
import { streamRange } from '../../unixfs/file-reader.js'
import { quoteName } from '../../unixfs/name.js'
import { isDirectory, loadNode } from '../../unixfs/node.js'
import { defineCommand, UsageError, valueOption } from '../command.js'

function bytesOf(flag: string, text: string | undefined): number | undefined {
  const bytes = text === undefined ? undefined : parseSize(text)
  if (text !== undefined && bytes === undefined)
    throw new UsageError(`--${flag} takes a number of bytes, or ${SIZE_FORM}`)
  return bytes
}

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('path', {
        type: 'string',
        demandOption: true,
        describe: '/ipfs/…, /ipns/…, /mfs/…, /snapshots/… or a CID',
      })
      .option('offset', valueOption('Start this many bytes in'))
      .option('length', valueOption('Write at most this many bytes'))
      .example('$0 cat /snapshots/10m/notes.txt', '/mfs/notes.txt as it was ten minutes ago'),

  async run(args, context) {
    const [offset, length] = [bytesOf('offset', args.offset), bytesOf('length', args.length)]
    const session = await context.session()
    const quoted = JSON.stringify(args.path)
    await withPath(session, args.path, async ({ cid }) => {
      const node = await loadNode(session.dag, cid)
      if (isDirectory(node)) throw new CidfsError('EISDIR', `${quoted} is a directory; list it with \`cidfs ls\``)
      if (node.type === 'symlink') {
        throw new CidfsError(
          'EINVAL',
          `${quoted} is a symlink to ${quoteName(node.target)}, and symlinks are not followed`,
        )
      }
      const special = specialTypeOf(node.attrs)
      if (special !== undefined)
        throw new CidfsError('EINVAL', `${quoted} is a ${TYPE_NAMES[special]}, with no bytes to read`)
      await pipeline(streamRange(session.dag, node.content, offset, length), process.stdout, { end: false })
    })
  },
})
