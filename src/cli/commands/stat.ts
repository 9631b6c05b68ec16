import { isUtf8 } from 'node:buffer'
import { SCHEMAS } from '../../config/settings.js'
import { describeNode, withNode } from '../../operations/describe.js'
import type { Time } from '../../unixfs/attrs.js'
import { choiceOption, defineCommand } from '../command.js'

function formatTime({ secs, nsecs }: Time): string {
  const date = new Date(secs * 1000)
  const fraction = nsecs === 0 ? '' : `.${String(nsecs).padStart(9, '0')}`
  return Number.isNaN(date.getTime()) ? `@${secs}${fraction}` : date.toISOString().replace('.000', fraction)
}

/** As getfattr shows them. */
function formatXattr([name, base64]: [string, string]): [string, string] {
  const value = Buffer.from(base64, 'base64')
  return ['xattr', `${name}=${isUtf8(value) && !value.includes(0) ? JSON.stringify(value.toString()) : `0s${base64}`}`]
}

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('path', { type: 'string', demandOption: true, describe: '/ipfs/…, /ipns/…, /mfs/… or a CID' })
      .option('attribs', choiceOption(SCHEMAS, 'Show it as a mount with this schema would (default: maximal)'))
      .example('$0 stat /mfs', 'the CID of everything in mfs/'),

  async run({ path }, { out, session }) {
    const stat = await withNode(await session(), path, describeNode)
    const isFile = stat.type === 'file'
    const rows: [string, string | number | false | undefined][] = [
      ['cid', stat.cid],
      ['content', isFile && stat.contentCid],
      ['type', stat.type],
      ['size', isFile && stat.size],
      ['media', isFile && stat.mimeType],
      ['target', stat.target],
      ['device', stat.major !== undefined && `${stat.major},${stat.minor}`],
      ['mode', stat.mode.toString(8).padStart(4, '0')],
      ['owner', `${stat.uid}:${stat.gid}`],
      ['mtime', formatTime(stat.mtime)],
      ['links', stat.type !== 'directory' && stat.nlink > 1 && stat.nlink],
      ...Object.entries(stat.xattrs).map(formatXattr),
    ]
    const shown = rows.filter(([, value]) => value !== undefined && value !== false)
    out.result(
      shown.map(([label, value]) => `${label.padEnd(9)}${value}`),
      stat,
    )
  },
})
